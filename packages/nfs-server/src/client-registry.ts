import { randomBytes } from 'node:crypto';
import { type ChannelLimits, NfsError } from '@weft/nfs';
import { type Logger, limits, Quota, RecentCache } from '@weft/runtime';
import { type Bytes, textOfBytes } from '@weft/xdr';
import { type Applicant, Client, type ClientKind, LEASE_CHECK_MS, type Principal } from './client.ts';
import { Session } from './session.ts';

/** A renewal that was sent in time may still be on its way when the lease runs out. */
const LEASE_SLACK_MS = 1500;
const REMEMBERED_DEPARTURES = 16_384;
/** A session has this many slots, however little of the reply cache is left. */
const ASSURED_SLOTS = 4;
/** Beyond those, it is promised no more than this part of what its address may still take, so that late comers get some. */
const SESSION_SHARE = 1 / 64;
/** What a slot costs beside its cached reply. */
const SLOT_BYTES = 128;

/** The owners of NFSv3 hosts start with this, and no others. */
export const LOCK_HOST_PREFIX = 'NLM host ';

/** What a server keeps for its clients beyond their sessions. */
export interface ClientState {
  /** Whether an owner is to get no client ID just now. */
  mustWait?(applicant: Applicant): boolean;
  onEvicted?(client: Client): void;
  holdsAny(client: Client): boolean;
  /** Resolves when nothing that the client held has effect anywhere. It never rejects. */
  release(client: Client): Promise<void>;
}

/** A server's clients, their sessions and their leases. */
export class ClientRegistry {
  evictions = 0;
  /** The leases that ran out on clients that held something. */
  expiries = 0;
  private readonly clients = new Map<bigint, Client>();
  private readonly confirmed = new Map<Bytes, Client>();
  private readonly unconfirmed = new Map<Bytes, Client>();
  private readonly sessions = new Map<Bytes, Session>();
  /** NFSv4.0 tells a lease that has ended from a server that has restarted. */
  private readonly departed = new RecentCache<bigint, { kind: ClientKind; arrival: number }>(REMEMBERED_DEPARTURES);
  private readonly arrivals = new WeakMap<Client, number>();
  private lastArrival = 0;
  /** The oldest of each address is first. */
  private readonly unconfirmedAt = new Map<string, Set<Client>>();
  private readonly quotas = {
    clients: new Quota({ total: 'maxClients', perAddress: 'maxClientsPerAddress' }),
    sessions: new Quota({ total: 'maxSessions', perClient: 'maxSessionsPerClient' }),
    replyCache: new Quota({ total: 'maxReplyCacheBytes' }),
  };

  constructor(
    readonly state: ClientState,
    private readonly log: Logger,
  ) {}

  get confirmedCount(): number {
    return this.confirmed.size;
  }

  /** In the order in which they came. */
  get confirmedClients(): Client[] {
    return [...this.clients.values()].filter((client) => client.isConfirmed);
  }

  /** Those of them that came after the client with that ID, which may have gone since. */
  confirmedAfter(id: bigint): Client[] {
    const known = this.clients.get(id);
    const arrival = (known ? this.arrivals.get(known) : this.departed.get(id)?.arrival) ?? 0;
    return this.confirmedClients.filter((client) => (this.arrivals.get(client) ?? 0) > arrival);
  }

  find(id: bigint): Client | undefined {
    return this.clients.get(id);
  }

  confirmedFor(owner: Bytes): Client | undefined {
    return this.confirmed.get(owner);
  }

  client(id: bigint, kind: ClientKind = 'sessions'): Client {
    const client = this.clients.get(id);
    if (client?.kind === kind) return client;
    throw new NfsError(kind === 'sessionless' && this.departed.get(id)?.kind === kind ? 'EXPIRED' : 'STALE_CLIENTID');
  }

  session(id: Bytes): Session {
    const session = this.sessions.get(id);
    if (!session) throw new NfsError('BADSESSION');
    return session;
  }

  /** Adds an unconfirmed client, in place of any other unconfirmed one of that owner. */
  register(owner: Bytes, verifier: Bytes, principal: Principal, address: string, kind: ClientKind): Client {
    if (kind !== 'lockHost' && owner.startsWith(LOCK_HOST_PREFIX)) throw new NfsError('INVAL');
    this.dropUnconfirmed(owner);
    const client = new Client(this.newId(), owner, verifier, principal, address, kind);
    this.makeRoomFor(client);
    this.quotas.clients.add(client, 1);
    this.unconfirmedAt.set(address, (this.unconfirmedAt.get(address) ?? new Set()).add(client));
    this.clients.set(client.id, client);
    this.arrivals.set(client, ++this.lastArrival);
    this.unconfirmed.set(owner, client);
    return client;
  }

  dropUnconfirmed(owner: Bytes): void {
    const client = this.unconfirmed.get(owner);
    if (client) void this.remove(client);
  }

  /** Returns the removal of the owner's earlier incarnation, if it had one. */
  confirm(client: Client): Promise<void> | undefined {
    if (client.isConfirmed) return undefined;
    const earlier = this.confirmed.get(client.owner);
    const removal = earlier && this.remove(earlier);
    this.stopAwaiting(client);
    this.confirmed.set(client.owner, client);
    client.isConfirmed = true;
    this.log.debug({ client: textOfBytes(client.owner), address: client.address }, 'a client connected');
    return removal;
  }

  async remove(client: Client): Promise<void> {
    client.isGone = true;
    if (this.clients.delete(client.id)) this.quotas.clients.add(client, -1);
    if (client.isConfirmed) this.confirmed.delete(client.owner);
    else this.stopAwaiting(client);
    for (const session of client.sessions) this.destroySession(session);
    client.callbackConnection?.close();
    if (!client.isConfirmed) return;
    this.departed.set(client.id, { kind: client.kind, arrival: this.arrivals.get(client) ?? 0 });
    await this.state.release(client);
  }

  /** Ends a lease at an administrator's word. */
  evict(client: Client): Promise<void> {
    this.evictions++;
    this.log.warn({ client: textOfBytes(client.owner), address: client.address }, 'evicting a client');
    this.state.onEvicted?.(client);
    return this.remove(client);
  }

  /** The session may have fewer slots than `asked`. */
  createSession(client: Client, asked: ChannelLimits, minorVersion: number): Session {
    const { sessions, replyCache } = this.quotas;
    if (!sessions.allows(client)) throw new NfsError('NOSPC');
    const affordableBytes = Math.max(0, replyCache.shareLeft(client)) * SESSION_SHARE;
    const slots = Math.min(asked.slots, ASSURED_SLOTS + Math.floor(affordableBytes / slotBytes(asked)));
    if (slots < asked.slots) limits.reached('maxReplyCacheBytes', client.address, { slots });
    const session = new Session(randomBytes(16).toString('latin1'), client, { ...asked, slots }, minorVersion);
    this.count(session, 1);
    this.sessions.set(session.id, session);
    client.sessions.add(session);
    client.minorVersion = minorVersion;
    return session;
  }

  destroySession(session: Session): void {
    if (this.sessions.delete(session.id)) this.count(session, -1);
    session.client.sessions.delete(session);
    session.unbindAll();
  }

  /**
   * To be called every `LEASE_CHECK_MS`. Leases are counted in checks and not by the clock, so that clients do not
   * pay for time during which the server itself was not running.
   */
  expireLeases(leaseSeconds: number): void {
    for (const client of this.clients.values()) {
      // RFC 8881 §8.3: a lease does not run while the server is working on a request.
      if (client.silentChecks > 0 && isBeingServed(client)) continue;
      if (client.silentChecks++ * LEASE_CHECK_MS < leaseSeconds * 1000 + LEASE_SLACK_MS) continue;
      if (this.state.holdsAny(client)) {
        // NFSv3 has no lease.
        if (client.kind === 'lockHost') continue;
        this.expiries++;
        this.log.warn({ client: textOfBytes(client.owner), address: client.address }, "a client's lease expired");
      }
      void this.remove(client);
    }
  }

  /** Random, so that nobody can guess another's, and those of other servers and earlier runs are not taken for current. */
  private newId(): bigint {
    const id = randomBytes(8).readBigUInt64BE() >> 1n;
    return id === 0n || this.clients.has(id) ? this.newId() : id;
  }

  /** An unconfirmed client holds nothing, and if it is real it starts again. So the oldest of the same address gives way. */
  private makeRoomFor(client: Client): void {
    const { address, kind } = client;
    const { clients } = this.quotas;
    const waiting = this.unconfirmedAt.get(address) ?? new Set();
    if (limits.allows('maxUnconfirmedPerAddress', waiting.size + 1, address) && clients.allows(client)) return;
    const [oldest] = waiting;
    if (!oldest) throw new NfsError(kind === 'sessions' ? 'DELAY' : 'RESOURCE');
    void this.remove(oldest);
  }

  private stopAwaiting(client: Client): void {
    const waiting = this.unconfirmedAt.get(client.address);
    if (waiting?.delete(client)) this.unconfirmed.delete(client.owner);
    if (waiting?.size === 0) this.unconfirmedAt.delete(client.address);
  }

  private count({ client, limits: channel }: Session, step: 1 | -1): void {
    this.quotas.sessions.add(client, step);
    this.quotas.replyCache.add(client, step * Math.max(0, channel.slots - ASSURED_SLOTS) * slotBytes(channel));
  }
}

function slotBytes({ maxCachedReplyBytes }: ChannelLimits): number {
  return maxCachedReplyBytes + SLOT_BYTES;
}

function isBeingServed({ runningRequests, sessions }: Client): boolean {
  return runningRequests > 0 || [...sessions].some((session) => session.hasRunningRequest);
}
