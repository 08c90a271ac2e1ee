import { EventEmitter } from 'node:events';
import {
  type DataServer,
  holders,
  type PeerArgs,
  PeerClient,
  type PeerProcedure,
  type PeerResult,
  serverNamed,
} from '@weft/cluster';
import { hasStatus } from '@weft/nfs';
import type { ClusterKey } from '@weft/proto';
import { NoReply } from '@weft/rpc';
import { ignore, type ServiceHost, sleep } from '@weft/runtime';
import type { Holdings } from './holdings.ts';

export const PEER_CHECK_MS = 500;
/** Counted in checks and not by the clock, so that a pause of this process does not blame its peers. */
const SILENT_CHECKS_ALLOWED = 7;
/** A peer that answers pings but none of the calls that it has been given for this many checks has a disk that hangs. */
const STALLED_CHECKS_ALLOWED = 30;
/** How long a peer whose disk failed or hung is reported as unreachable, which keeps it from being a follower. */
const BLAME_MS = 30_000;
const RECONNECT_MS = 200;

interface Peer {
  client: PeerClient | undefined;
  /** Where the client is connected to. */
  server: DataServer | undefined;
  run: string | undefined;
  silentChecks: number;
  isPinging: boolean;
  /** Unanswered calls other than pings, and the checks that have passed since one was answered. */
  calls: number;
  stalledChecks: number;
  blamedUntilMs: number;
}

interface Events {
  /** `hasRestarted` when the peer may have lost writes that it had not flushed. */
  connect: [name: string, hasRestarted: boolean];
}

/** A connection to every other data server. Control is told of those that are silent, and makes copies only where they are not. */
export class Peers extends EventEmitter<Events> {
  private readonly peers = new Map<string, Peer>();
  /** The servers that hold, or are to hold, a slot that this one leads. */
  private partners: ReadonlySet<string> = new Set();
  private checks = 0;

  constructor(
    private readonly holdings: Holdings,
    private readonly key: ClusterKey,
    private readonly host: ServiceHost,
  ) {
    super();
    host.signal.addEventListener('abort', () => {
      for (const { client } of this.peers.values()) client?.connection.close();
    });
  }

  get unreachable(): string[] {
    return [...this.peers]
      .filter(([, peer]) => peer.silentChecks > SILENT_CHECKS_ALLOWED || performance.now() < peer.blamedUntilMs)
      .map(([name]) => name);
  }

  isConnected(name: string): boolean {
    return this.peers.get(name)?.client?.connection.isClosed === false;
  }

  /** Rejects with `NoReply` when there is no connection, or the peer goes silent. */
  async call<Name extends PeerProcedure>(
    name: string,
    procedure: Name,
    args: PeerArgs<Name>,
    keep?: (result: PeerResult<Name>) => PeerResult<Name>,
  ): Promise<PeerResult<Name>> {
    const peer = this.peers.get(name);
    if (!peer?.client) throw new NoReply(`there is no connection to ${name}`);
    peer.calls++;
    try {
      const result = await peer.client.call(procedure, args, keep);
      peer.silentChecks = 0;
      return result;
    } catch (error) {
      if (hasStatus(error, 'IO')) peer.blamedUntilMs = performance.now() + BLAME_MS;
      throw error;
    } finally {
      peer.calls--;
      peer.stalledChecks = 0;
    }
  }

  /** Fails the calls that are unanswered, and makes sure that they cannot land later. */
  abandonCalls(): void {
    for (const { client, calls } of this.peers.values()) if (calls > 0) client?.connection.close();
  }

  /** Connects to the servers that are new in the map, and leaves those that have moved or gone. */
  followMap(): void {
    const { map, name: self } = this.holdings;
    const led = map.placements.filter(({ primary }) => primary === self);
    this.partners = new Set(led.flatMap((placement) => [...holders(placement), ...placement.targets]));
    for (const { name } of map.servers) {
      if (name === self || this.peers.has(name)) continue;
      const peer: Peer = {
        client: undefined,
        server: undefined,
        run: undefined,
        silentChecks: 0,
        isPinging: false,
        calls: 0,
        stalledChecks: 0,
        blamedUntilMs: 0,
      };
      this.peers.set(name, peer);
      void this.keepConnected(name, peer);
    }
    for (const [name, { client, server }] of this.peers)
      if (server && !this.isCurrent(name, server)) client?.connection.close();
  }

  /**
   * To be called every `PEER_CHECK_MS`. Peers that nothing waits for take turns while they answer, since all pinging
   * all would cost the square of their number.
   */
  check(): void {
    const turn = this.checks++ % this.peers.size;
    for (const [index, [name, peer]] of [...this.peers].entries()) {
      const isInDoubt = !peer.client || peer.silentChecks > 0 || peer.calls > 0;
      if (!isInDoubt && !this.partners.has(name) && index !== turn) continue;
      const isStalled = peer.calls > 0 && ++peer.stalledChecks > STALLED_CHECKS_ALLOWED;
      if (isStalled) peer.blamedUntilMs = performance.now() + BLAME_MS;
      if (++peer.silentChecks > SILENT_CHECKS_ALLOWED || isStalled) peer.client?.connection.close();
      if (!peer.isPinging) void ping(peer);
    }
  }

  private async keepConnected(name: string, peer: Peer): Promise<void> {
    const { holdings, host } = this;
    for (
      let server = serverNamed(holdings.map, name);
      server && !host.signal.aborted;
      server = serverNamed(holdings.map, name)
    ) {
      const client = await PeerClient.connect(server.peerAddress, this.key).catch(ignore);
      if (client) await this.use(name, peer, server, client).catch(ignore);
      client?.connection.close();
      peer.client = undefined;
      await sleep(RECONNECT_MS, host.signal);
    }
    this.peers.delete(name);
  }

  /** Resolves when the connection closes. */
  private async use(name: string, peer: Peer, server: DataServer, client: PeerClient): Promise<void> {
    const closed = new Promise<void>((resolve) => client.connection.onClose(resolve));
    const timer = setTimeout(() => client.connection.close(), SILENT_CHECKS_ALLOWED * PEER_CHECK_MS);
    const { storeId, run } = await client
      .call('BEGIN', { name: this.holdings.name })
      .finally(() => clearTimeout(timer));
    // Addresses are reused, and disks emptied: only the store that the map names counts as the copy.
    if (storeId !== server.storeId || !this.isCurrent(name, server) || this.host.signal.aborted) return;
    const hasRestarted = peer.run !== undefined && peer.run !== run;
    Object.assign(peer, { client, server, run, silentChecks: 0 });
    this.emit('connect', name, hasRestarted);
    this.holdings.changes.changed();
    await closed;
  }

  private isCurrent(name: string, { storeId, peerAddress }: DataServer): boolean {
    const listed = serverNamed(this.holdings.map, name);
    return listed?.storeId === storeId && listed.peerAddress === peerAddress;
  }
}

async function ping(peer: Peer): Promise<void> {
  peer.isPinging = true;
  const isAnswered = await peer.client?.call('PING', undefined).then(() => true, ignore);
  if (isAnswered) peer.silentChecks = 0;
  peer.isPinging = false;
}
