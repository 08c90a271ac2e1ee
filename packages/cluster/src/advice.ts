import { ALL_ONES, type Args, type Bitmap, bitmapOf, bitsOf, HINTS } from '@weft/nfs';
import { type Advice, minOf } from '@weft/runtime';
import { MAX_FILE_BYTES } from './striping.ts';

/** One hint must not make the servers read a whole large file. */
const MOST_BYTES_READ_AHEAD = 256n * 1024n * 1024n;

/** The hints that are acted on, and how. Of several, the first here wins. */
const ADVICE: readonly (readonly [hint: number, Advice])[] = [
  [HINTS.willNeed, 'willNeed'],
  [HINTS.willRead, 'willNeed'],
  [HINTS.dontNeed, 'dontNeed'],
  [HINTS.sequential, 'sequential'],
  [HINTS.random, 'random'],
  [HINTS.backwards, 'random'],
];

export interface AdvisedRange {
  readonly advice: Advice;
  readonly start: bigint;
  readonly end: bigint;
  /** What the client is told will be done. */
  readonly hints: Bitmap;
}

/** What an IO_ADVISE comes to (RFC 7862 §15.5), at the metadata server and at data servers alike. */
export function advisedRange({ offset, length, hints }: Args<'IO_ADVISE'>): AdvisedRange {
  const given = bitsOf(hints);
  const [hint, advice] = ADVICE.find(([each]) => given.includes(each)) ?? [HINTS.normal, 'normal'];
  const most = advice === 'willNeed' ? MOST_BYTES_READ_AHEAD : ALL_ONES;
  const end = minOf(offset + minOf(length || most, most), MAX_FILE_BYTES);
  return { advice, start: minOf(offset, end), end, hints: bitmapOf([hint]) };
}
