import { Condition, errorMessage, sleep } from '@weft/runtime';
import type { Connection } from './connection.ts';

/**
 * etcd keeps deleted entries until its history is compacted, and stops altogether when they fill its quota.
 * Compaction applies to the whole of etcd, so only history that is `historyMs` old goes, and once in that time at most.
 */
export class Compactor {
  private trimmedAt = 0;
  private compactedAt = 0;
  private readonly trims = new Condition();

  constructor(
    private readonly etcd: Connection,
    private readonly historyMs: number,
  ) {}

  noteTrim(revision: number): void {
    this.trimmedAt = Math.max(this.trimmedAt, revision);
    this.trims.changed();
  }

  async run(signal: AbortSignal): Promise<void> {
    while (await this.trims.until(() => this.trimmedAt > this.compactedAt, { signal })) {
      const revision = this.trimmedAt;
      await sleep(this.historyMs, signal);
      if (signal.aborted) return;
      try {
        await this.etcd.call((client, options) => client.kv.compact({ revision }, options).catch(unlessCompacted));
        this.compactedAt = revision;
      } catch (error) {
        this.etcd.tolerateOutage(error);
      }
    }
  }
}

function unlessCompacted(error: unknown): void {
  if (!errorMessage(error).includes('has been compacted')) throw error;
}
