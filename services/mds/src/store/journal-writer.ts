import { setImmediate } from 'node:timers/promises';
import { CoordinatorUnavailable, Deposed, MAX_JOURNAL_ENTRY_BYTES, type Term } from '@weft/coordinator';
import { Histogram } from '@weft/monitoring';
import { Condition, failpoint, type Logger, sleep, throttledWarning } from '@weft/runtime';
import { Batch } from './batch.ts';
import type { Checkpointer } from './checkpointer.ts';
import type { JournalSizes } from './journal-sizes.ts';

/** Leaves room for the transaction that finds the batch just under this. */
const FULL_BATCH_BYTES = MAX_JOURNAL_ENTRY_BYTES / 2;
const RETRY_MS = 100;

/** Appends batches to the journal, one at a time. The next batch fills while one is on its way. */
export class JournalWriter {
  readonly durations = new Histogram();
  private readonly queue: Batch[] = [];
  private filling: Batch | undefined;
  private hasEnded = false;
  private readonly changes = new Condition();

  constructor(
    private readonly term: Term,
    public durableIndex: number,
    private readonly sizes: JournalSizes,
    private readonly log: Logger,
  ) {}

  /** The batch that takes the next transaction. */
  batch(): Batch {
    if (this.filling && this.filling.boundBytes < FULL_BATCH_BYTES) return this.filling;
    this.filling = new Batch((this.queue.at(-1)?.index ?? this.durableIndex) + 1);
    this.queue.push(this.filling);
    if (this.hasEnded) this.filling.durable.reject(new Deposed('the term has ended'));
    this.changes.changed();
    return this.filling;
  }

  /** Resolves when everything so far is durable, and rejects if it never will be. Undefined when it already is. */
  durable(): Promise<void> | undefined {
    return this.queue.at(-1)?.durable.promise;
  }

  async run(checkpointer: Checkpointer, signal: AbortSignal): Promise<void> {
    try {
      while (await this.changes.until(() => !signal.aborted && this.queue.length > 0, { signal })) {
        // The requests that have already arrived get to join.
        await setImmediate();
        const batch = this.queue[0] as Batch;
        if (this.filling === batch) this.filling = undefined;
        failpoint('mds.append.before');
        const startedAtMs = performance.now();
        await this.append(batch, signal);
        this.durations.observe(performance.now() - startedAtMs);
        failpoint('mds.append.after');
        this.queue.shift();
        this.durableIndex = batch.index;
        batch.durable.resolve();
        await checkpointer.add(batch, signal);
      }
    } catch (error) {
      if (!(error instanceof Deposed)) throw error;
    } finally {
      this.hasEnded = true;
      for (const batch of this.queue) batch.durable.reject(new Deposed('the term has ended'));
    }
  }

  private async append(batch: Batch, signal: AbortSignal): Promise<void> {
    const entry = batch.encode();
    let warn: ReturnType<typeof throttledWarning> | undefined;
    while (!signal.aborted) {
      try {
        await this.term.append(batch.index, entry);
        return this.sizes.add(batch.index, entry.length);
      } catch (error) {
        if (!(error instanceof CoordinatorUnavailable)) throw error;
        warn ??= throttledWarning(this.log);
        warn({ cause: error.message }, 'cannot write the journal; changes are waiting');
        await sleep(RETRY_MS, signal);
      }
    }
    throw new Deposed('the term has ended');
  }
}
