/** The wire format of RFC 5531, written by hand so that the tests do not lean on the code that they test. */
import { createHash } from 'node:crypto';

export const LAST = 2 ** 31;

export function words(...values: number[]): Buffer {
  const buffer = Buffer.alloc(4 * values.length);
  for (const [index, value] of values.entries()) buffer.writeUInt32BE(value, 4 * index);
  return buffer;
}

/** A record, with a fragment of each of `sizes` and a last one for the rest. */
export function fragmented(record: Buffer, sizes: readonly number[] = []): Buffer {
  const [size, ...others] = sizes;
  if (size === undefined) return Buffer.concat([words(LAST + record.length), record]);
  const fragment = record.subarray(0, size);
  return Buffer.concat([words(fragment.length), fragment, fragmented(record.subarray(size), others)]);
}

/** Bytes that depend on `length` alone and do not repeat, so that a misplaced piece shows. */
export const noise = (length: number): Buffer =>
  createHash('shake128', { outputLength: length }).update(String(length)).digest();

/** Stands for a buffer that is too large to compare or print byte by byte. */
export const digest = (data: Buffer): string => `${data.length} ${createHash('sha256').update(data).digest('hex')}`;
