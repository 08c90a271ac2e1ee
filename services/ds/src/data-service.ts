import { randomBytes } from 'node:crypto';
import {
  type Cluster,
  type ClusterMap,
  ExportPolicy,
  Filehandles,
  type SlotId,
  Striping,
  slotsLedBy,
} from '@weft/cluster';
import { ClientRegistry, type ClientState, NfsProgram } from '@weft/nfs-server';
import type { ClusterKey } from '@weft/proto';
import type { Program } from '@weft/rpc';
import type { ServiceHost } from '@weft/runtime';
import { DataPath } from './data-path.ts';
import type { Identity } from './identity.ts';
import { MdsLink } from './mds-link.ts';
import { Context, HANDLERS, type Traffic } from './nfs-role.ts';
import { Orders } from './orders.ts';
import { PeerProgram } from './peer-program.ts';
import { ServedFiles } from './served-files.ts';
import type { ComponentStore } from './store/component-store.ts';

/** Opens and layouts live on the metadata server, and grants go when it says so. */
const NO_CLIENT_STATE: ClientState = { holdsAny: () => false, release: async () => {} };

/** The parts of a data server that exist once it knows its cluster, wired together. */
export class DataService {
  readonly link: MdsLink;
  readonly nfs: Program;
  readonly peer: Program;
  private readonly registry: ClientRegistry;
  /** Until the metadata server has sent its rules, nobody is allowed. */
  private policy: ExportPolicy;
  private clientLeaseSeconds = Number.POSITIVE_INFINITY;

  constructor(
    cluster: Cluster,
    key: ClusterKey,
    private readonly identity: Identity,
    private readonly store: ComponentStore,
    host: ServiceHost,
  ) {
    const { log } = host;
    const { name, storeId } = identity.current;
    const { space } = store;
    const verifier = randomBytes(8);
    const striping = new Striping(cluster);
    const files = new ServedFiles();
    const traffic: Traffic = { readBytes: 0, writtenBytes: 0 };

    this.policy = new ExportPolicy({ allow: [], squash: 'all', anyPort: false }, log);
    this.link = new MdsLink(
      {
        key,
        hello: { clusterId: cluster.id, name, storeId, verifier },
        files,
        orders: new Orders(files, store, striping),
        usage: () => ({
          fileSystem: space.fileSystem,
          totalBytes: space.totalBytes,
          freeBytes: space.freeBytes,
          traffic,
          pid: process.pid,
        }),
        onMap: (map) => this.prepareSlots(map),
        onWelcome: (rules, clientLeaseSeconds) => {
          this.policy = new ExportPolicy(rules, log);
          this.clientLeaseSeconds = clientLeaseSeconds;
        },
      },
      host,
    );

    const data = new DataPath(this.link, files, store, striping, verifier.toString('latin1'), log);
    const services = { handles: new Filehandles(cluster), data, traffic };
    this.registry = new ClientRegistry(NO_CLIENT_STATE, log);
    this.peer = new PeerProgram(key, data);
    this.nfs = new NfsProgram(
      {
        identity: { role: 'dataServer', majorId: `weft ${cluster.id} ds ${storeId}`, scope: `weft ${cluster.id}` },
        handlers: HANDLERS,
        begin: (compound) => new Context(services, compound, this.policy),
      },
      this.registry,
      log,
    );
  }

  expireLeases(): void {
    this.registry.expireLeases(this.clientLeaseSeconds);
  }

  private async prepareSlots(map: ClusterMap): Promise<SlotId[]> {
    const { name, slots: known } = this.identity.current;
    const slots = slotsLedBy(map, name);
    const added = slots.filter((slot) => !known.includes(slot));
    if (added.length === 0) return slots;
    for (const slot of added) await this.store.folders.make(slot);
    await this.identity.update({ slots: [...known, ...added] });
    return slots;
  }
}
