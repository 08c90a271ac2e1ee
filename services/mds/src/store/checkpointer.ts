import { Condition, errorMessage, failpoint, type Logger, sleep, throttledWarning } from '@weft/runtime';
import type { Batch, Writes } from './batch.ts';
import type { Replica } from './replica.ts';

/** A checkpoint starts after this long, or when it has this many writes. */
const DELAY_MS = 200;
const ENOUGH_WRITES = 4096;
/** With this many writes behind, the journal waits for the replica. */
const MAX_BACKLOG_WRITES = 65_536;
const RETRY_MS = 500;

/** Applies durable batches to the replica, many in one commit and off the path of requests. */
export class Checkpointer {
  private backlog: Writes = new Map();
  private backlogIndex = 0;
  private readonly changes = new Condition();

  constructor(
    private readonly replica: Replica,
    private readonly onApplied: (index: number, writes: Writes) => void,
    private readonly log: Logger,
  ) {}

  /** Resolves when there is room for more. */
  async add({ index, writes }: Batch, signal: AbortSignal): Promise<void> {
    for (const [key, value] of writes) this.backlog.set(key, value);
    this.backlogIndex = index;
    this.changes.changed();
    await this.changes.until(() => this.backlog.size < MAX_BACKLOG_WRITES, { signal });
  }

  /** What is not applied when `signal` aborts is still in the journal. */
  async run(signal: AbortSignal): Promise<void> {
    const warn = throttledWarning(this.log);
    while (await this.changes.until(() => !signal.aborted && this.backlogIndex > this.replica.applied, { signal })) {
      await this.changes.until(() => this.backlog.size >= ENOUGH_WRITES, { timeoutMs: DELAY_MS, signal });
      const { backlog: writes, backlogIndex: index } = this;
      this.backlog = new Map();
      this.changes.changed();
      try {
        failpoint('mds.checkpoint.before');
        await this.replica.apply(index, writes);
        failpoint('mds.checkpoint.after');
        this.onApplied(index, writes);
      } catch (error) {
        warn({ cause: errorMessage(error) }, 'cannot write the metadata to disk; trying again');
        this.backlog = new Map([...writes, ...this.backlog]);
        await sleep(RETRY_MS, signal);
      }
    }
  }
}
