/** How far a backlog has been published, and how that is squared with what the stream turns out to hold. */
import { randomBytes } from 'node:crypto';
import { RecordType } from '@weft/cluster';
import type { JournalBounds } from '@weft/coordinator';
import type { GapReason, StreamKind } from './event.ts';
import type { Tail } from './stream.ts';

/** A place in a backlog: past every entry before `entry`, and past the first `count` events of that one. */
export interface Cursor {
  readonly entry: number;
  readonly count: number;
}

export interface Progress {
  /** Names one unbroken run of the backlog. Indices can repeat after a restore; this never does. */
  readonly history: string;
  readonly cursor: Cursor;
  /** The last event that NATS acknowledged. */
  readonly last?: { readonly id: string; readonly sequence: number };
}

export const progressKey = (kind: StreamKind): string => `events/progress/${kind}`;
export const progressRecord = new RecordType<Progress>('the progress of events');

export function newProgress(cursor: Cursor): Progress {
  return { history: randomBytes(6).toString('hex'), cursor };
}

export function cursorAfter(entry: number): Cursor {
  return { entry: entry + 1, count: 0 };
}

/** An id says where publishing goes on after its event. It is the same whoever publishes the event, and however often. */
export function eventId(history: string, { entry, count }: Cursor): string {
  return `${history}-${entry}-${count}`;
}

/** For a gap that is not in the backlog. It shares its cursor with the event before it. */
export function gapId(history: string, cursor: Cursor): string {
  return `${eventId(history, cursor)}-${randomBytes(4).toString('hex')}`;
}

function cursorOf(id: string | undefined, history: string): Cursor | undefined {
  const [, itsHistory, entry, count] = /^(\w+)-(\d+)-(\d+)/.exec(id ?? '') ?? [];
  return itsHistory === history ? { entry: Number(entry), count: Number(count) } : undefined;
}

function isBefore(a: Cursor, b: Cursor): boolean {
  return a.entry < b.entry || (a.entry === b.entry && a.count < b.count);
}

/**
 * Where to go on, and the gap to publish first. The stream is believed before the record, which is saved only now and
 * then, and which cannot know that NATS has lost what it acknowledged.
 */
export function resumption(known: Progress, tail: Tail, bounds: JournalBounds): { from: Progress; gap?: GapReason } {
  const id = tail.id ?? known.last?.id;
  const progress = id === undefined ? known : { ...known, last: { id, sequence: tail.sequence } };
  const reached = cursorOf(tail.id, known.history);
  if (!reached) {
    if (!known.last) return { from: progress, gap: 'started' };
    const wasPurged = tail.isEmpty && tail.sequence >= known.last.sequence;
    return { from: progress, gap: wasPurged ? undefined : 'stream-lost' };
  }
  if (tail.id === known.last?.id) return { from: progress };
  // The stream has events that have not happened: the cluster's folders were put back from a copy.
  if (isBefore(cursorAfter(bounds.last), reached))
    return { from: { ...progress, ...newProgress(known.cursor) }, gap: 'started' };
  if (isBefore(reached, known.cursor) && reached.entry <= bounds.trimmed) return { from: progress, gap: 'stream-lost' };
  return { from: { ...progress, cursor: reached } };
}
