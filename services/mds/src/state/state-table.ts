import { randomFillSync } from 'node:crypto';
import type { FileId } from '@weft/cluster';
import { isSpecialStateid, NfsError, nextSeqid, type ReferringCalls, type Stateid } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { type Deferred, Quota, RecentCache } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Guarded } from '../namespace/permissions.ts';
import { numberKey } from '../store/table.ts';
import { overLimit } from './over-limit.ts';
import type { Reservation } from './share-table.ts';

const REMEMBERED_EXPIRIES = 65_536;
const SECRET_BYTES = 8;
const REFUSALS = { open: 'NOSPC', lock: 'DELAY', layout: 'LAYOUTUNAVAILABLE' } as const;

interface StateOf<Kind> {
  readonly kind: Kind;
  readonly other: Bytes;
  seqid: number;
  readonly client: Client;
  readonly file: FileId;
}

export interface OpenState extends StateOf<'open'> {
  readonly owner: Bytes;
  reservation: Reservation;
  /** The modes of the OPENs that add up to the reservation. A downgrade has to leave some of them. */
  parts: readonly Reservation['modes'][];
  /** The users who opened it, each with the access that they asked for. They keep that, whatever becomes of the file's mode. */
  readonly openers: Map<number, number>;
  /** The file's `modifyTimeSetAt` when it was opened. Undefined when it counts as written, whatever that says. */
  contentAtOpen: bigint | undefined;
  readonly locks: Set<LockState>;
}

/** One lock owner's locks on one file. */
export interface LockState extends StateOf<'lock'> {
  /** The opens that it has locked through, nearly always one. It ends with the last. */
  readonly opens: Set<OpenState>;
  readonly owner: Bytes;
}

export interface LayoutState extends StateOf<'layout'> {
  readonly modes: Set<'read' | 'readWrite'>;
  deviceId: Bytes;
  /** The LAYOUTGET that gave it last. */
  reference: ReferringCalls;
  /** Set once it has been recalled. It resolves when the layout is gone. */
  recalled: Deferred<void> | undefined;
}

export interface DelegationState extends StateOf<'delegation'> {
  readonly isWrite: boolean;
  /** Whether the client keeps the file's access and modification times (RFC 9754 §5). */
  readonly hasTimes: boolean;
  /** It claims no access and denies none, and only keeps the file in use. */
  readonly reservation: Reservation;
  readonly openers: OpenState['openers'];
  contentAtOpen: bigint | undefined;
  readonly changeAtGrant: bigint;
  /** What the file's permissions have been since. The client opens it by itself, and those opens outlast a `chmod` too. */
  readonly formerPermissions: Guarded[];
  readonly reference: ReferringCalls;
  /** It resolves when nothing honours the delegation any more. */
  readonly ended: Deferred<void>;
  /** The stateid of one that is revoked stays until the client frees it. */
  standing: 'held' | 'recalled' | 'returned' | 'revoked';
  /** The open in whose name work that began under the delegation goes on, after its return. */
  heir: OpenState | undefined;
}

export type State = OpenState | LockState | LayoutState | DelegationState;
/** What can be used for I/O. */
export type AccessState = Exclude<State, LayoutState>;

export function heirOf<S extends State>(state: S): S | OpenState {
  return (state.kind === 'delegation' && state.heir) || state;
}

/** The opens whose access a stateid stands for. */
export function opensBehind(state: OpenState | LockState): OpenState[] {
  return state.kind === 'open' ? [state] : [...state.opens];
}

export function stateidOf({ seqid, other }: State): Stateid {
  return { seqid, other };
}

/** Notes a change of the state, and returns its new stateid. */
export function advance(state: State): Stateid {
  state.seqid = nextSeqid(state.seqid);
  return stateidOf(state);
}

/**
 * Every stateid that is in force. Each starts with a number that stands for the term, so that no term takes another's
 * for its own. The rest is random: in NFSv4.0 and at data servers, to know a stateid is all the proof that there is.
 */
export class StateTable {
  private readonly states = new Map<Bytes, State>();
  private readonly byClient = new Map<Client, Set<State>>();
  private readonly term: Bytes;
  /** Filled for many stateids at once, which is cheaper. */
  private readonly secrets = Buffer.alloc(512 * SECRET_BYTES);
  private secretsLeft = 0;
  private readonly all = new Quota({ total: 'maxStateids' });
  /** Delegations have a limit of their own, past which none is offered. */
  private readonly quotas = {
    open: new Quota({ perClient: 'maxOpensPerClient' }),
    lock: new Quota({ perClient: 'maxLocksPerClient' }),
    layout: new Quota({ perClient: 'maxLayoutsPerClient' }),
  };
  private readonly expired = new RecentCache<Bytes, true>(REMEMBERED_EXPIRIES);

  /** The cluster's id is mixed in, since a client may bring the stateids of another that had this address. */
  constructor(clusterId: string, epoch: number) {
    this.term = numberKey(Number.parseInt(clusterId.slice(0, 8), 16) + epoch).slice(4);
  }

  /** Throws unless `client` can be given another stateid. One that `isOwed` stands for what it had already. */
  requireRoom(client: Client, kind: keyof typeof REFUSALS, isOwed = false): void {
    if (client.isGone) throw new NfsError('BADSESSION');
    if (!this.quotas[kind].allows(client) || !this.all.allows(client, 1, isOwed))
      throw overLimit(client, REFUSALS[kind]);
  }

  /** The `other` part of a stateid. */
  newId(): Bytes {
    if (this.secretsLeft === 0) this.secretsLeft = randomFillSync(this.secrets).length;
    this.secretsLeft -= SECRET_BYTES;
    const id = this.term + this.secrets.toString('latin1', this.secretsLeft, this.secretsLeft + SECRET_BYTES);
    return this.states.has(id) ? this.newId() : id;
  }

  /** `make` is given the `other` part of a new stateid. The caller has asked for room. */
  add<S extends State>(client: Client, make: (other: Bytes) => S): S {
    if (client.isGone) throw new NfsError('BADSESSION');
    const state = make(this.newId());
    this.count(state, 1);
    this.states.set(state.other, state);
    this.byClient.set(client, (this.byClient.get(client) ?? new Set()).add(state));
    return state;
  }

  remove(state: State): void {
    if (this.states.delete(state.other)) this.count(state, -1);
    if (state.client.isGone && state.client.kind === 'sessionless') this.expired.set(state.other, true);
    const held = this.byClient.get(state.client);
    held?.delete(state);
    if (held?.size === 0) this.byClient.delete(state.client);
  }

  has(state: State): boolean {
    return this.states.has(state.other);
  }

  holdsAny(client: Client): boolean {
    return this.byClient.has(client);
  }

  heldBy(client: Client): State[] {
    return [...(this.byClient.get(client) ?? [])];
  }

  /** With no check at all. */
  peek(other: Bytes): State | undefined {
    return this.states.get(other);
  }

  /** For NFSv4.0, where only the stateid says who is asking (RFC 7530 §9.1.4.4). It does not check the seqid. */
  findSessionless(stateid: Stateid): State {
    const { other } = stateid;
    const state = this.states.get(other);
    if (state?.client.kind === 'sessionless' && !state.client.isGone) return state;
    if (state?.client.isGone || this.expired.get(other)) throw new NfsError('EXPIRED');
    throw new NfsError(other.startsWith(this.term) || isSpecialStateid(stateid) ? 'BAD_STATEID' : 'STALE_STATEID');
  }

  /** RFC 8881 §8.2.4. Requests on a layout run in parallel, so an old seqid is no error there (§12.5.5.2). */
  find(client: Client, { seqid, other }: Stateid, file?: FileId): State {
    const state = this.states.get(other);
    if (state?.client !== client || (file !== undefined && state.file !== file)) throw new NfsError('BAD_STATEID');
    if (state.kind === 'delegation' && state.standing === 'revoked') throw new NfsError('DELEG_REVOKED');
    const age = seqid === 0 ? 0 : (state.seqid - seqid) | 0;
    if (age < 0) throw new NfsError('BAD_STATEID');
    if (age > 0 && state.kind !== 'layout') throw new NfsError('OLD_STATEID');
    return state;
  }

  findOfKind<Kind extends State['kind']>(
    kind: Kind,
    client: Client,
    stateid: Stateid,
    file: FileId,
  ): Extract<State, { kind: Kind }> {
    const state = this.find(client, stateid, file);
    if (state.kind !== kind) throw new NfsError('BAD_STATEID');
    return state as Extract<State, { kind: Kind }>;
  }

  private count({ kind, client }: State, step: 1 | -1): void {
    this.all.add(client, step);
    if (kind !== 'delegation') this.quotas[kind].add(client, step);
  }
}
