import { RecordType } from '@weft/cluster';
import type { Coordinator } from '@weft/coordinator';

/** Announced, so it goes with the process. */
const PRESENT = 'replicas/present/';
/** Stored, so that the journal waits for a server that is being restarted. */
const PROGRESS = 'replicas/progress/';

export interface ReplicaAddresses {
  readonly grpcAddress: string;
  readonly peerAddress: string;
}

const presenceRecord = new RecordType<ReplicaAddresses>('the addresses of a replica');
const progressRecord = new RecordType<{ readonly flushed: number }>('the progress of a replica');

/** Another replica of the metadata. */
export interface Peer {
  readonly id: string;
  /** The last journal entry that it has said is on its disk. */
  readonly flushed: number;
  /** Undefined while its server is not running. */
  readonly addresses?: ReplicaAddresses;
  /** That of its progress, if it has reported any. */
  readonly revision?: number;
}

/** The replicas of the metadata, as the coordinator lists them, and this one's entries in that list. */
export class Roster {
  private ownAddress: string | undefined;

  constructor(
    private readonly coordinator: Coordinator,
    private readonly ownId: string,
  ) {}

  announce(addresses: ReplicaAddresses, signal: AbortSignal): void {
    this.ownAddress = addresses.peerAddress;
    this.coordinator.announce(PRESENT + this.ownId, presenceRecord.encode(addresses), signal);
  }

  /** Once this resolves, the leader keeps the entries above `flushed` for as long as its rules allow. */
  async report(flushed: number): Promise<void> {
    const key = PROGRESS + this.ownId;
    const value = progressRecord.encode({ flushed });
    for (;;) {
      const stored = await this.coordinator.get(key);
      if (stored?.value.equals(value) || (await this.coordinator.swap(key, stored?.revision, value))) return;
    }
  }

  async peers(): Promise<Peer[]> {
    const [progress, present] = await Promise.all([this.coordinator.list(PROGRESS), this.coordinator.list(PRESENT)]);
    const peers = new Map<string, Peer>();
    for (const { key, value, revision } of progress) {
      const id = key.slice(PROGRESS.length);
      peers.set(id, { id, flushed: progressRecord.decode(value).flushed, revision });
    }
    for (const { key, value } of present) {
      const id = key.slice(PRESENT.length);
      const addresses = presenceRecord.decode(value);
      // The announcement of a process that had this address, and another folder, lingers for a few seconds.
      if (addresses.peerAddress !== this.ownAddress) peers.set(id, { id, flushed: 0, ...peers.get(id), addresses });
    }
    peers.delete(this.ownId);
    return [...peers.values()];
  }

  /** Does nothing if the replica has reported since it was listed. */
  async forget({ id, revision }: Peer): Promise<void> {
    await this.coordinator.swap(PROGRESS + id, revision, undefined);
  }
}
