/** What can be asked of a component's blocks, and done with them. The caller keeps the descriptor open. */
import { BLOCK_BYTES } from '@weft/cluster';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { type DiskExtent, diskExtents, nextData, nextHole, punchHole, shareBlocks } from '@weft/runtime';
import { pread, pwrite } from './descriptors.ts';

export const EXTENTS_A_PAGE = 1024;
/** In one read. The rest of it counts as data. */
const MOST_HOLES = 32;

export interface Span {
  readonly start: number;
  readonly end: number;
}

/** A descriptor, and how long its file is. */
export interface OpenFile {
  readonly fd: number;
  readonly length: number;
}

/** All that follows the end of the file is a hole. */
export async function holeFrom({ fd, length }: OpenFile, position: number): Promise<number> {
  return position >= length ? position : nextHole(fd, position);
}

export async function holesIn(file: OpenFile, { start, end }: Span): Promise<Span[]> {
  const holes: Span[] = [];
  for (let at = await holeFrom(file, start); at < end && holes.length < MOST_HOLES; ) {
    const data = (await nextData(file.fd, at)) ?? end;
    if (data > at) holes.push({ start: at, end: Math.min(data, end) });
    at = data >= end ? end : await holeFrom(file, data);
  }
  return holes;
}

/** The bytes of the span that have space and pass `counts`. Undefined where the file system does not tell. */
export async function bytesWithSpace(
  fd: number,
  { start, end }: Span,
  counts: (extent: DiskExtent) => boolean = () => true,
): Promise<number | undefined> {
  let bytes = 0;
  for (let at = start; ; ) {
    const page = await diskExtents(fd, at, end, EXTENTS_A_PAGE);
    if (!page) return undefined;
    for (const extent of page) if (counts(extent)) bytes += extent.end - extent.start;
    if (page.length < EXTENTS_A_PAGE) return bytes;
    at = (page.at(-1) as DiskExtent).end;
  }
}

/**
 * Makes `length` bytes at `position` read as those of `source` at `from` do. Whole blocks are shared where the file
 * system can, and the rest is copied.
 */
export async function cloneInto(
  fd: number,
  position: number,
  length: number,
  source: OpenFile,
  from: number,
): Promise<void> {
  const stored = Math.max(0, Math.min(length, source.length - from));
  const whole = stored - (stored % BLOCK_BYTES);
  const isShared = whole > 0 && (await shareBlocks(fd, position, { fd: source.fd, position: from, length: whole }));
  const done = isShared ? whole : 0;
  if (done < length) await punchHole(fd, position + done, length - done);

  const buffer = Buffer.allocUnsafe(Math.min(stored - done, MAX_PAYLOAD_BYTES));
  for (let at = done; at < stored; ) {
    at = ((await nextData(source.fd, from + at)) ?? Number.POSITIVE_INFINITY) - from;
    if (at >= stored) return;
    const count = await pread(source.fd, buffer.subarray(0, stored - at), from + at);
    if (count === 0) throw new Error('a component is shorter than what was written to it');
    at += await pwrite(fd, buffer.subarray(0, count), position + at);
  }
}
