/** The rules of the contract that do not depend on the store, so that both stores apply the same ones. */
import { type Entry, type JournalBounds, JournalTrimmed, MAX_JOURNAL_ENTRY_BYTES } from './coordinator.ts';

const MAX_KEY_BYTES = 1024;
const MAX_VALUE_BYTES = 1024 * 1024;
const MAX_EPOCH = 2 ** 32 - 1;

/** Both stores have one writer, so appends wait for as long as one step of a trim takes. */
const ENTRIES_PER_TRIM_STEP = 1024;

function checkSize(what: string, bytes: number, limit: number): void {
  if (bytes > limit) throw new RangeError(`${what} of ${bytes} bytes is over the limit of ${limit}`);
}

export function checkWrite(key: string, value: Buffer | undefined): void {
  checkSize('a key', Buffer.byteLength(key), MAX_KEY_BYTES);
  checkSize('a value', value?.length ?? 0, MAX_VALUE_BYTES);
}

export function checkIndex(index: number, lowest: number): void {
  if (!Number.isSafeInteger(index) || index < lowest) throw new RangeError(`${index} is not a journal index`);
}

export function checkAppend(index: number, entry: Buffer): void {
  checkIndex(index, 1);
  checkSize('a journal entry', entry.length, MAX_JOURNAL_ENTRY_BYTES);
}

/** An append that does not follow `last` must repeat it. `stored` is the entry at `index`, unless that was trimmed. */
export function checkRepeat(index: number, entry: Buffer, last: number, stored: Buffer | undefined): void {
  if (index !== last) throw new RangeError(`journal entry ${index} cannot follow entry ${last}`);
  if (stored && !stored.equals(entry)) throw new RangeError(`journal entry ${index} exists, with other content`);
}

export function checkNotTrimmed(after: number, { trimmed }: JournalBounds): void {
  if (after < trimmed) throw new JournalTrimmed(`journal entry ${after + 1} is gone: it is trimmed up to ${trimmed}`);
}

/** How far the next step of a trim up to `index` goes. Undefined when nothing is left to drop. */
export function nextTrimStep(index: number, { trimmed, last }: JournalBounds): number | undefined {
  checkIndex(index, 0);
  if (index > last) throw new RangeError(`cannot trim the journal up to ${index}: it ends at ${last}`);
  return index > trimmed ? Math.min(index, trimmed + ENTRIES_PER_TRIM_STEP) : undefined;
}

export function nextEpoch(epoch: number): number {
  if (epoch >= MAX_EPOCH) throw new RangeError('the cluster has used up its epochs');
  return epoch + 1;
}

/** Wraps a watch's listener so that it hears of a listing only once, and of none after `signal` has aborted. */
export function onlyNews(signal: AbortSignal, listener: (entries: Entry[]) => void): (entries: Entry[]) => void {
  let told: string | undefined;
  return (entries) => {
    const summary = JSON.stringify(entries.map(({ key, revision }) => [key, revision]));
    if (signal.aborted || summary === told) return;
    told = summary;
    listener(entries);
  };
}
