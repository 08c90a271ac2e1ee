import { Condition, sleep } from '@weft/runtime';
import type { IDuplexStream, IWatchRequest, IWatchResponse } from 'etcd3';
import type { Connection } from './connection.ts';
import type { KeyRange } from './layout.ts';

const RETRY_MS = 200;

/** A member that hangs or is cut off from its cluster leaves a stream open and silent, so none is trusted for long. */
const STREAM_LIFETIME_MS = 5000;

/**
 * Calls `refresh` soon, and again after every change in `range`, until `signal` aborts.
 * The stream is only a doorbell, and is opened before `refresh` reads. No history is replayed, so compaction is harmless.
 */
export async function followChanges(
  etcd: Connection,
  range: KeyRange,
  signal: AbortSignal,
  refresh: () => Promise<void>,
): Promise<void> {
  while (!signal.aborted) {
    let doorbell: Doorbell | undefined;
    try {
      doorbell = await Doorbell.open(etcd, range);
      do await refresh();
      while (await doorbell.rings(signal));
      if (doorbell.isBroken) await sleep(RETRY_MS, signal);
    } catch (error) {
      etcd.tolerateOutage(error);
      await sleep(RETRY_MS, signal);
    } finally {
      doorbell?.close();
    }
  }
}

class Doorbell {
  isBroken = false;
  private isReady = false;
  private hasRung = false;
  private failure: Error | undefined;
  private readonly news = new Condition();
  private readonly expiresAt = performance.now() + STREAM_LIFETIME_MS;

  private constructor(private readonly stream: IDuplexStream<IWatchRequest, IWatchResponse>) {
    stream.on('data', ({ created, canceled, events }) => {
      this.isReady ||= created;
      this.isBroken ||= canceled;
      this.hasRung ||= events.length > 0;
      this.news.changed();
    });
    stream.on('error', (error) => {
      this.failure = error;
    });
    stream.on('status', () => {
      this.isBroken = true;
      this.news.changed();
    });
  }

  static open(etcd: Connection, range: KeyRange): Promise<Doorbell> {
    return etcd.call(async (client, { deadline }) => {
      const doorbell = new Doorbell(await client.watchClient.watch());
      doorbell.stream.write({ create_request: range });
      await doorbell.news.until(() => doorbell.isReady || doorbell.isBroken, { timeoutMs: deadline - Date.now() });
      if (doorbell.isReady) return doorbell;
      // Cancelling a stream that is still writable makes etcd3 drop its sockets, which may be dead.
      doorbell.stream.cancel();
      throw doorbell.failure ?? new Error('no answer in time');
    });
  }

  /** Waits for a change since the last call. False when this stream is of no further use. */
  async rings(signal: AbortSignal): Promise<boolean> {
    const timeoutMs = this.expiresAt - performance.now();
    if (timeoutMs <= 0) return false;
    await this.news.until(() => this.hasRung || this.isBroken, { timeoutMs, signal });
    const { hasRung } = this;
    this.hasRung = false;
    return hasRung && !signal.aborted;
  }

  close(): void {
    // In this order, etcd3 keeps its sockets.
    this.stream.end();
    this.stream.cancel();
  }
}
