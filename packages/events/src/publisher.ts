import { type Coordinator, type JournalBounds, JournalTrimmed } from '@weft/coordinator';
import { defined, type ServiceHost, sleep, throttledWarning } from '@weft/runtime';
import { natsAddresses, natsCause, withNats } from './connection.ts';
import { EVENT_VERSION, type Event, type GapReason, gapNow, type Happening, type StreamKind } from './event.ts';
import {
  cursorAfter,
  eventId,
  gapId,
  newProgress,
  type Progress,
  progressKey,
  progressRecord,
  resumption,
} from './progress.ts';
import { Stream } from './stream.ts';

/** How many events are on their way at most. They are encoded in one turn of the event loop. */
const WINDOW = 128;
/** Under load, one reading of the backlog serves all the entries of this long. */
const POLL_MS = 25;
const SAVE_MS = 500;
/** With nothing to publish, the stream is looked at this often, so that its loss is told without waiting for a change. */
const IDLE_MS = 2000;
const RETRY_MS = 500;

/** Numbered entries that are durable, as the journal's are, and of which the oldest may be gone. */
export interface Backlog {
  /** The last entry that this process knows of. It costs nothing. */
  readonly latest: number;
  bounds(): Promise<JournalBounds>;
  /** Like `Coordinator.readJournal`. An entry gives the same events each time. */
  read(after: number): AsyncIterable<{ readonly index: number; readonly happenings: readonly Happening[] }>;
}

export interface PublisherOptions {
  readonly coordinator: Coordinator;
  readonly clusterId: string;
  readonly kind: StreamKind;
  readonly urls: readonly string[];
  readonly backlog: Backlog;
  /** Where to begin if nobody has published this backlog before. */
  readonly startAfter: number;
}

interface Draft {
  readonly id: string;
  readonly happening: Happening;
}

/** Copies a backlog to a stream, in order. Nothing waits for it, and any number may run at once. */
export class Publisher {
  /** No publisher needs the entries up to this one any more. */
  doneUpTo = 0;
  isConnected = false;
  /** What this publisher has added to the stream. The gap that opens a stream is no loss, and is not counted as one. */
  readonly published = { events: 0, gaps: 0 };
  private progress: Progress;
  private saved: { readonly progress: Progress; readonly revision: number; readonly atMs: number } | undefined;

  constructor(
    private readonly options: PublisherOptions,
    private readonly host: ServiceHost,
  ) {
    this.progress = newProgress(cursorAfter(options.startAfter));
  }

  get waitingEntries(): number {
    return Math.max(0, this.options.backlog.latest - (this.progress.cursor.entry - 1));
  }

  /** Outlasts every failure, until the signal aborts. */
  async run(): Promise<void> {
    const { clusterId, kind, urls } = this.options;
    const { log, signal } = this.host;
    const warn = throttledWarning(log);
    const about = { nats: natsAddresses(urls), stream: kind };
    while (!signal.aborted) {
      try {
        // Before NATS has to answer, so that a successor finds the backlog even if it never does.
        await this.shareProgress();
        await withNats(urls, signal, async (nats) => {
          const stream = await Stream.on(nats, clusterId, kind);
          await stream.ensureExists();
          await this.resume(stream);
          this.isConnected = true;
          log.info(about, 'publishing events');
          while (!signal.aborted)
            await ((await this.awaitEntries()) ? this.publishEntries(stream) : this.resume(stream));
        });
      } catch (error) {
        this.isConnected = false;
        if (signal.aborted) return;
        warn({ ...about, cause: natsCause(error) }, 'cannot publish events; they are waiting');
        await sleep(RETRY_MS, signal);
      }
    }
  }

  private async awaitEntries(): Promise<boolean> {
    const { signal } = this.host;
    for (let waitedMs = 0; waitedMs < IDLE_MS; waitedMs += POLL_MS) {
      await sleep(POLL_MS, signal);
      signal.throwIfAborted();
      if (this.options.backlog.latest >= this.progress.cursor.entry) return true;
      await this.saveWhenDue();
    }
    return false;
  }

  private async resume(stream: Stream): Promise<void> {
    // In this order, each of the three is at least as new as the one before.
    await this.shareProgress();
    const tail = await stream.tail();
    const { from, gap } = resumption(this.progress, tail, await this.options.backlog.bounds());
    if (gap) await this.publishGap(stream, gap, from, tail.sequence);
    else this.progress = from;
  }

  private async publishEntries(stream: Stream): Promise<void> {
    const { backlog } = this.options;
    const { history, cursor: start } = this.progress;
    let cursor = start;
    const drafts: Draft[] = [];
    try {
      for await (const { index, happenings } of backlog.read(start.entry - 1)) {
        for (let count = cursor.count + 1; count <= happenings.length; count++) {
          cursor = { entry: index, count };
          drafts.push({ id: eventId(history, cursor), happening: happenings[count - 1] as Happening });
          if (drafts.length === WINDOW) await this.publish(stream, drafts.splice(0), { ...this.progress, cursor });
        }
        cursor = cursorAfter(index);
      }
      await this.publish(stream, drafts, { ...this.progress, cursor });
    } catch (error) {
      if (!(error instanceof JournalTrimmed)) throw error;
      const { trimmed } = await backlog.bounds();
      await this.publishGap(stream, 'overflow', { ...this.progress, cursor: cursorAfter(trimmed) });
    }
  }

  private async publishGap(stream: Stream, reason: GapReason, from: Progress, sequence?: number): Promise<void> {
    await this.publish(stream, [{ id: gapId(from.history, from.cursor), happening: gapNow(reason) }], from, sequence);
    if (reason !== 'started') this.host.log.warn({ stream: this.options.kind, reason }, 'the events have a gap');
  }

  /** `then` is the progress once the drafts are in the stream, but for its `last`, which they follow. */
  private async publish(
    stream: Stream,
    drafts: readonly Draft[],
    then: Progress,
    sequence: number = defined(then.last, 'the gap that opens a stream').sequence,
  ): Promise<void> {
    const { clusterId } = this.options;
    const events = drafts.map(({ id, happening }, index): Event => {
      const previous = (drafts[index - 1] ?? then.last)?.id ?? null;
      return { version: EVENT_VERSION, id, previous, clusterId, ...happening };
    });
    await stream.append(events, sequence);
    this.published.events += events.length;
    this.published.gaps += events.filter((event) => event.type === 'gap' && event.reason !== 'started').length;
    const id = events.at(-1)?.id;
    this.progress = id === undefined ? then : { ...then, last: { id, sequence: sequence + events.length } };
    await this.saveWhenDue();
  }

  private async saveWhenDue(): Promise<void> {
    const { progress, atMs } = defined(this.saved, 'the saved progress');
    if (progress === this.progress || performance.now() - atMs < SAVE_MS) return;
    if (!(await this.shareProgress())) throw new Error('another server is publishing them');
  }

  /** Saves this publisher's progress, unless another has saved its own meanwhile: then it takes that, and returns false. */
  private async shareProgress(): Promise<boolean> {
    const { coordinator, kind } = this.options;
    const key = progressKey(kind);
    const value = progressRecord.encode(this.progress);
    const isSaved = this.saved && progressRecord.encode(this.saved.progress).equals(value);
    if (!isSaved) await coordinator.swap(key, this.saved?.revision, value);
    const entry = await coordinator.get(key);
    if (!entry) {
      this.saved = undefined;
      throw new Error('another server has turned them off');
    }
    this.progress = progressRecord.decode(entry.value);
    this.saved = { progress: this.progress, revision: entry.revision, atMs: performance.now() };
    this.doneUpTo = this.progress.cursor.entry - 1;
    return entry.value.equals(value);
  }
}

/** Whoever publishes next begins afresh, with a gap. Returns whether anybody had been publishing. */
export async function forgetProgress(coordinator: Coordinator, kind: StreamKind): Promise<boolean> {
  for (;;) {
    const entry = await coordinator.get(progressKey(kind));
    if (!entry) return false;
    if (await coordinator.swap(entry.key, entry.revision, undefined)) return true;
  }
}
