import { sleep } from '@weft/runtime';
import { nextEpoch } from '../rules.ts';
import type { Connection } from './connection.ts';
import { encodeNumber, type Layout } from './layout.ts';
import { Lease } from './lease.ts';
import { isMissing, isUnchanged, put } from './transactions.ts';

/** A dead leader is replaced within this, plus the half second between etcd's sweeps, plus one poll. */
const LEASE_SECONDS = 3;
const POLL_INTERVAL_MS = 200;

/** What the winner of an election holds. */
export interface Mandate {
  readonly epoch: number;
  readonly lease: Lease;
  /** The create revision of the leader key. */
  readonly revision: string;
}

/**
 * The winner puts two keys on its lease. Anyone may delete the leader key to depose it, but `office` stays until
 * the lease goes. So no rival is elected before the old leader has heard the news or has stopped trusting its lease.
 */
export async function winElection(
  etcd: Connection,
  layout: Layout,
  value: Buffer,
  signal: AbortSignal,
): Promise<Mandate> {
  let lease: Lease | undefined;
  try {
    for (;;) {
      signal.throwIfAborted();
      try {
        const [leader, office, epochRow] = await etcd.read(layout.leader, layout.office, layout.epoch);
        const epoch = layout.decodeNumber(epochRow);
        // A bid's outcome is learnt by reading, which also serves when its reply was lost.
        if (lease && leader?.lease === lease.id) return { epoch, lease, revision: leader.create_revision };
        if (!leader && !office) {
          const next = encodeNumber(nextEpoch(epoch));
          lease = await Lease.grant(etcd, LEASE_SECONDS);
          signal.throwIfAborted();
          await etcd.transact({
            compare: [isMissing(layout.leader), isMissing(layout.office), isUnchanged(layout.epoch, epochRow)],
            success: [
              put(layout.leader, value, lease.id),
              put(layout.office, Buffer.alloc(0), lease.id),
              put(layout.epoch, next),
            ],
          });
          continue;
        }
      } catch (error) {
        etcd.tolerateOutage(error);
      }
      await sleep(POLL_INTERVAL_MS, signal);
    }
  } catch (error) {
    await lease?.revoke();
    throw error;
  }
}
