import { randomBytes } from 'node:crypto';
import { type ChannelLimits, NfsError } from '@weft/nfs';
import { type Logger, RecentCache } from '@weft/runtime';
import { type Bytes, textOfBytes } from '@weft/xdr';
import { Client, type ClientKind, LEASE_CHECK_MS, type Principal } from './client.ts';
import { Session } from './session.ts';

/** A renewal that was sent in time may still be on its way when the lease runs out. */
const LEASE_SLACK_MS = 1500;
const MAX_CLIENTS = 16_384;
const MAX_SESSIONS_A_CLIENT = 16;

/** The owners of NFSv3 hosts start with this, and no others. */
export const LOCK_HOST_PREFIX = 'NLM host ';

/** What a server keeps for its clients beyond their sessions. */
export interface ClientState {
  /** Whether an owner is to get no client ID just now. */
  mustWait?(owner: Bytes): boolean;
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
  private readonly expired = new RecentCache<bigint, true>(MAX_CLIENTS);
  /** A random start keeps the IDs of other servers, and of this one's earlier runs, from being taken for current. */
  private lastId = randomBytes(8).readBigUInt64BE() >> 1n;

  constructor(
    readonly state: ClientState,
    private readonly log: Logger,
  ) {}

  get confirmedCount(): number {
    return this.confirmed.size;
  }

  /** By rising ID. */
  get confirmedClients(): Client[] {
    return [...this.clients.values()].filter((client) => client.isConfirmed);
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
    throw new NfsError(kind === 'sessionless' && this.expired.get(id) ? 'EXPIRED' : 'STALE_CLIENTID');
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
    if (this.clients.size >= MAX_CLIENTS) throw new NfsError('DELAY');
    const client = new Client(++this.lastId, owner, verifier, principal, address, kind);
    this.clients.set(client.id, client);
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
    this.unconfirmed.delete(client.owner);
    this.confirmed.set(client.owner, client);
    client.isConfirmed = true;
    this.log.debug({ client: textOfBytes(client.owner), address: client.address }, 'a client connected');
    return removal;
  }

  async remove(client: Client): Promise<void> {
    client.isGone = true;
    this.clients.delete(client.id);
    (client.isConfirmed ? this.confirmed : this.unconfirmed).delete(client.owner);
    for (const session of client.sessions) this.destroySession(session);
    client.callbackConnection?.close();
    if (client.isConfirmed && client.kind === 'sessionless') this.expired.set(client.id, true);
    if (client.isConfirmed) await this.state.release(client);
  }

  /** Ends a lease at an administrator's word. */
  evict(client: Client): Promise<void> {
    this.evictions++;
    this.log.warn({ client: textOfBytes(client.owner), address: client.address }, 'evicting a client');
    return this.remove(client);
  }

  createSession(client: Client, limits: ChannelLimits, minorVersion: number): Session {
    if (client.sessions.size >= MAX_SESSIONS_A_CLIENT) throw new NfsError('NOSPC');
    const session = new Session(randomBytes(16).toString('latin1'), client, limits, minorVersion);
    this.sessions.set(session.id, session);
    client.sessions.add(session);
    client.minorVersion = minorVersion;
    return session;
  }

  destroySession(session: Session): void {
    this.sessions.delete(session.id);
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
}

function isBeingServed({ runningRequests, sessions }: Client): boolean {
  return runningRequests > 0 || [...sessions].some((session) => session.hasRunningRequest);
}
