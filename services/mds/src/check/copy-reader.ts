import {
  inSync,
  type PeerArgs,
  PeerClient,
  type PeerProcedure,
  type PeerResult,
  type SlotId,
  serverNamed,
} from '@weft/cluster';
import { hasStatus } from '@weft/nfs';
import type { ClusterKey } from '@weft/proto';
import { defined, errorMessage, ignore, sleep } from '@weft/runtime';
import type { DataServers } from '../data/data-servers.ts';
import type { SlotCopy } from './census.ts';

/** Long enough for a promotion, and for the comparison of replicas that follows one. */
const PATIENCE_MS = 30_000;
const RETRY_MS = 200;

/** A check's calls to the data servers. They have connections of their own, and follow slots that move meanwhile. */
export class CopyReader {
  private readonly peers = new Map<string, Promise<PeerClient>>();
  /** The slots that had no primary when the check began. */
  readonly unavailable: ReadonlySet<SlotId>;

  constructor(
    private readonly servers: DataServers,
    private readonly key: ClusterKey,
    private readonly signal: AbortSignal,
  ) {
    const slots = servers.map.placements.map((_, slot) => slot as SlotId);
    this.unavailable = new Set(slots.filter((slot) => !this.currentCopiesOf(slot).some((name) => this.isUp(name))));
  }

  /** The current copies that are up. One that goes away is listed on from its slot's primary. */
  copies(): SlotCopy[] {
    return this.servers.map.placements.flatMap((placement, index) => {
      const slot = index as SlotId;
      return inSync(placement)
        .filter((server) => this.isUp(server))
        .map((server) => {
          const holder = (): string => (this.currentCopiesOf(slot).includes(server) ? server : this.primaryOf(slot));
          return { slot, server, source: { list: (args) => this.insist(holder, 'INVENTORY', args) } };
        });
    });
  }

  check(args: PeerArgs<'CHECK'>): Promise<PeerResult<'CHECK'>> {
    return this.insist(() => this.primaryOf(args.slot), 'CHECK', args);
  }

  currentCopiesOf(slot: SlotId): string[] {
    return inSync(defined(this.servers.map.placements[slot], 'the placement of a slot'));
  }

  /** Fails the calls that wait for a server which the cluster has lost, or all once the check is over. */
  dropLost(): void {
    for (const [name, peer] of this.peers)
      if (this.signal.aborted || !this.isUp(name)) peer.then(({ connection }) => connection.close(), ignore);
  }

  private async insist<Name extends PeerProcedure>(
    serverNow: () => string,
    procedure: Name,
    args: PeerArgs<Name>,
  ): Promise<PeerResult<Name>> {
    for (let deadline: number | undefined; ; await sleep(RETRY_MS, this.signal)) {
      this.signal.throwIfAborted();
      const name = serverNow();
      try {
        return await (await this.peer(name)).call(procedure, args);
      } catch (error) {
        if (hasStatus(error, 'NOSPC')) throw error;
        deadline ??= performance.now() + PATIENCE_MS;
        if (performance.now() > deadline) throw new Error(`${name} does not answer (${errorMessage(error)})`);
      }
    }
  }

  private peer(name: string): Promise<PeerClient> {
    const known = this.peers.get(name);
    if (known) return known;
    const { peerAddress } = defined(serverNamed(this.servers.map, name), 'a server of the map');
    const peer = PeerClient.connect(peerAddress, this.key);
    const forget = (): void => void this.peers.delete(name);
    peer.then(({ connection }) => connection.onClose(forget), forget);
    this.peers.set(name, peer);
    return peer;
  }

  private primaryOf(slot: SlotId): string {
    return this.currentCopiesOf(slot)[0] as string;
  }

  private isUp(name: string): boolean {
    return this.servers.attached.some((link) => link.name === name);
  }
}
