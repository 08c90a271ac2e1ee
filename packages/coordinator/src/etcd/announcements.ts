import { sleep } from '@weft/runtime';
import type { Connection } from './connection.ts';
import { Lease } from './lease.ts';
import { isUnchanged, put } from './transactions.ts';

const LEASE_SECONDS = 5;
const RENEWAL_INTERVAL_MS = 500;

/** Keeps keys in place, each on a lease of its own. Revoking that removes the key only if nobody has replaced it. */
export class Announcements {
  private readonly latest = new Map<string, AbortController>();

  constructor(private readonly etcd: Connection) {}

  async keep(key: Buffer, value: Buffer, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return;
    const name = key.toString();
    const ending = new AbortController();
    signal.addEventListener('abort', () => ending.abort());
    this.latest.get(name)?.abort();
    this.latest.set(name, ending);

    const lease = await this.maintain(key, value, ending.signal);

    // A lease that was replaced here is left to lapse, so that the key does not vanish before its successor is written.
    if (this.latest.get(name) !== ending) return;
    this.latest.delete(name);
    await lease?.revoke();
  }

  /** Returns the lease that the key was on at the end. */
  private async maintain(key: Buffer, value: Buffer, signal: AbortSignal): Promise<Lease | undefined> {
    let lease: Lease | undefined;
    let wasPlaced = false;
    while (!signal.aborted) {
      try {
        if (!lease || !(await lease.renew())) lease = await Lease.grant(this.etcd, LEASE_SECONDS);
        const [row] = await this.etcd.read(key);
        // Once this announcement has been made, a key that is there is either this one or a later one.
        if (!signal.aborted && (!row || !wasPlaced)) {
          // The comparison keeps a write that was delayed from replacing a later announcement.
          const write = { compare: [isUnchanged(key, row)], success: [put(key, value, lease.id)] };
          if (!(await this.etcd.transact(write)).succeeded) continue;
          wasPlaced = true;
        }
      } catch (error) {
        this.etcd.tolerateOutage(error);
      }
      await sleep(RENEWAL_INTERVAL_MS, signal);
    }
    return lease;
  }
}
