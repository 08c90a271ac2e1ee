import { ALL_ONES, NfsError } from '@weft/nfs';
import { type Range, WHOLE_FILE } from '../state/range-locks.ts';

/** The rule of locks and layouts alike: a length of all ones reaches the end, and no other may overflow. */
export function byteRange(offset: bigint, length: bigint): Range {
  if (length === ALL_ONES) return { start: offset, end: WHOLE_FILE.end };
  if (offset + length > ALL_ONES) throw new NfsError('INVAL');
  return { start: offset, end: offset + length };
}
