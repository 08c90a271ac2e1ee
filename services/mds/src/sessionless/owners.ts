import { hasStatus, NfsError, type Status } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { type Eventually, KeyedMutex, Quota, RecentCache } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Context } from '../operations/context.ts';
import type { Cursor } from '../operations/cursor.ts';
import type { StateTable } from '../state/state-table.ts';

const FEWEST_TO_SWEEP = 1024;
/** While there is no room, idle owners are looked for this often. */
const SWEEP_INTERVAL_MS = 5000;
const REMEMBERED_CLOSES = 65_536;

/** After these, the client uses the same sequence number again (RFC 7530 §9.1.7). */
const UNCOUNTED: readonly Status[] = [
  ...(['STALE_CLIENTID', 'STALE_STATEID', 'BAD_STATEID', 'BAD_SEQID'] as const),
  ...(['BADXDR', 'RESOURCE', 'NOFILEHANDLE', 'MOVED'] as const),
];

type Kind = 'open' | 'lock';

/** An open owner or a lock owner, whose requests are numbered. */
export interface Owner {
  readonly client: Client;
  /** Undefined while any number will do. */
  seqid: number | undefined;
  isConfirmed: boolean;
  usedAtMs: number;
  last?: { readonly request: string; readonly outcome: unknown; readonly cursor: Cursor } | undefined;
}

interface Table {
  readonly owners: Map<Bytes, Owner>;
  sweepAt: number;
}

/** Runs each owner's requests once and in order, which is what sessions do in later versions (RFC 7530 §9.1.7 to §9.1.11). */
export class Owners {
  private readonly clients = new Map<Client, Table>();
  private readonly quota = new Quota({ total: 'maxOwners', perClient: 'maxOwnersPerClient' });
  private sweptAtMs = 0;
  /** By the stateid that it had, for a CLOSE that is sent again. */
  readonly closers = new RecentCache<Bytes, Owner>(REMEMBERED_CLOSES);
  private readonly turns = new KeyedMutex<Owner>();

  constructor(
    private readonly states: StateTable,
    private readonly leaseSeconds: number,
  ) {}

  /** Makes it if it is new. */
  get(client: Client, kind: Kind, name: Bytes): Owner {
    const table = this.clients.get(client) ?? this.admit(client);
    const known = table.owners.get(kind + name);
    if (known) return known;
    if (table.owners.size >= table.sweepAt) {
      this.sweep(client, table.owners);
      table.sweepAt = Math.max(FEWEST_TO_SWEEP, 2 * table.owners.size);
    }
    if (this.quota.obstacle(client)) this.sweepAll();
    if (!this.quota.allows(client)) throw new NfsError('RESOURCE');
    this.quota.add(client, 1);
    const owner = { client, seqid: undefined, isConfirmed: false, usedAtMs: performance.now() };
    table.owners.set(kind + name, owner);
    return owner;
  }

  forget(client: Client, kind: Kind, name: Bytes): void {
    if (this.clients.get(client)?.owners.delete(kind + name)) this.quota.add(client, -1);
  }

  /** `run` does the work of a request that is new. One that is the last again, by its digest `request`, gets the same answer. */
  inTurn<T>(context: Context, owner: Owner, request: string, seqid: number, run: () => Eventually<T>): Promise<T> {
    return this.turns.run(owner, async () => {
      owner.usedAtMs = performance.now();
      if (seqid !== owner.seqid || owner.last?.request !== request) {
        if (!isNext(owner, seqid)) throw new NfsError('BAD_SEQID');
        const outcome = await (async () => run())().catch((error: unknown) => error);
        if (hasStatus(outcome, ...UNCOUNTED)) throw outcome;
        owner.seqid = seqid;
        owner.last = { request, outcome, cursor: context.current };
      } else {
        // The first answer may still be waiting for the journal.
        await context.services.store.durable();
        context.resume(owner.last.cursor);
      }
      if (owner.last.outcome instanceof Error) throw owner.last.outcome;
      return owner.last.outcome as T;
    });
  }

  /** The owners of clients that have gone are dropped when the next one comes. */
  private admit(client: Client): Table {
    if (client.isGone) throw new NfsError('EXPIRED');
    for (const [other, { owners }] of this.clients) {
      if (!other.isGone) continue;
      this.quota.add(other, -owners.size);
      this.clients.delete(other);
    }
    const table = { owners: new Map(), sweepAt: FEWEST_TO_SWEEP };
    this.clients.set(client, table);
    return table;
  }

  private sweepAll(): void {
    if (performance.now() - this.sweptAtMs < Math.min(SWEEP_INTERVAL_MS, this.leaseSeconds * 1000)) return;
    this.sweptAtMs = performance.now();
    for (const [client, { owners }] of this.clients) this.sweep(client, owners);
  }

  /** An owner that holds nothing is kept for a lease. */
  private sweep(client: Client, owners: Map<Bytes, Owner>): void {
    const inUse = new Set(this.states.heldBy(client).map((state) => 'owner' in state && state.kind + state.owner));
    const oldestMs = performance.now() - this.leaseSeconds * 1000;
    const before = owners.size;
    for (const [key, { usedAtMs }] of owners) if (usedAtMs < oldestMs && !inUse.has(key)) owners.delete(key);
    this.quota.add(client, owners.size - before);
  }
}

/** Clients differ on whether 0 or 1 follows the highest number. */
export function isNext({ seqid: last }: Owner, seqid: number): boolean {
  return last === undefined || seqid === (last + 1) >>> 0 || (last === 0xffff_ffff && seqid === 1);
}
