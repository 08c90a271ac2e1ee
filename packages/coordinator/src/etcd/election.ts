import { sleep } from '@weft/runtime';
import type { IRequestOp } from 'etcd3';
import { nextEpoch } from '../rules.ts';
import type { Connection } from './connection.ts';
import { encodeNumber, type Layout } from './layout.ts';
import { Lease } from './lease.ts';
import { get, holds, isMissing, isUnchanged, put, rowsOf } from './transactions.ts';

/** A dead leader is replaced within this, plus the half second between etcd's sweeps, plus one poll. */
const LEASE_SECONDS = 3;
const POLL_INTERVAL_MS = 100;
/** A poll that takes this long shows an outage, in which the leader may have lost its lease through no fault of its own. */
const SLOW_POLL_MS = 1500;
/** How long it then has to regain its office. That spares its clients a fail-over. */
const DEFERENCE_MS = 1500;

/** What the winner of an election holds. */
export interface Mandate {
  readonly epoch: number;
  /** That of the leader key. */
  readonly value: Buffer;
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
  let deferUntil = 0;
  try {
    for (;;) {
      signal.throwIfAborted();
      try {
        const askedAt = performance.now();
        const [leader, office, epochRow] = await etcd.read(layout.leader, layout.office, layout.epoch);
        if (performance.now() - askedAt > SLOW_POLL_MS) deferUntil = performance.now() + DEFERENCE_MS;
        const epoch = layout.decodeNumber(epochRow);
        // A bid's outcome is learnt by reading, which also serves when its reply was lost.
        if (lease && leader?.lease === lease.id) return { epoch, value, lease, revision: leader.create_revision };
        if (!leader && !office && performance.now() >= deferUntil) {
          const next = encodeNumber(nextEpoch(epoch));
          lease = await Lease.grant(etcd, LEASE_SECONDS);
          signal.throwIfAborted();
          await etcd.transact({
            compare: [isMissing(layout.leader), isMissing(layout.office), isUnchanged(layout.epoch, epochRow)],
            success: [...occupy(layout, value, lease), put(layout.epoch, next)],
          });
          continue;
        }
      } catch (error) {
        etcd.tolerateOutage(error);
        deferUntil = performance.now() + DEFERENCE_MS;
      }
      await sleep(POLL_INTERVAL_MS, signal);
    }
  } catch (error) {
    await lease?.revoke();
    throw error;
  }
}

/**
 * Continues a term whose lease has run out, as every lease does when etcd is frozen. An epoch that has not moved
 * proves that nobody has led since. Undefined when somebody has, or when the leader was deposed and `office` remains.
 * `tried` gathers the leases of the attempts, since one whose reply was lost may have succeeded.
 */
export async function regainOffice(
  etcd: Connection,
  layout: Layout,
  lapsed: Mandate,
  tried: Lease[],
): Promise<Mandate | undefined> {
  const lease = await Lease.grant(etcd, LEASE_SECONDS);
  tried.push(lease);
  const reply = await etcd.transact({
    compare: [isMissing(layout.leader), isMissing(layout.office), holds(layout.epoch, encodeNumber(lapsed.epoch))],
    success: [...occupy(layout, lapsed.value, lease), get(layout.leader)],
    failure: [get(layout.leader)],
  });
  const leader = rowsOf(reply).at(-1);
  const held = tried.splice(0).find(({ id }) => id === leader?.lease);
  if (held !== lease) await lease.revoke();
  return leader && held && { ...lapsed, lease: held, revision: leader.create_revision };
}

function occupy(layout: Layout, value: Buffer, lease: Lease): IRequestOp[] {
  return [put(layout.leader, value, lease.id), put(layout.office, Buffer.alloc(0), lease.id)];
}
