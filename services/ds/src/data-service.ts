import {
  type Cluster,
  type ClusterMap,
  type Door,
  Filehandles,
  type MapNote,
  type SlotId,
  Striping,
  slotsLedBy,
} from '@weft/cluster';
import { by, notReady, type Readiness, type Scrape } from '@weft/monitoring';
import {
  ClientRegistry,
  type ClientState,
  LEASE_CHECK_MS,
  NfsProgram,
  NfsStatistics,
  reportTraffic,
  Traffic,
} from '@weft/nfs-server';
import type { ClusterKey, DataServerUsageDraft } from '@weft/proto';
import type { GssAcceptor, Program } from '@weft/rpc';
import { ignore, type ServiceHost, sleep, Teardown } from '@weft/runtime';
import { ComponentCheck } from './check/component-check.ts';
import { Agreement } from './copies/agreement.ts';
import { ComponentLocks } from './copies/component-locks.ts';
import { Follower } from './copies/follower.ts';
import { Holdings } from './copies/holdings.ts';
import type { IntentLog } from './copies/intent-log.ts';
import { ClientLoad, Pacer } from './copies/pacer.ts';
import type { CopyParts } from './copies/parts.ts';
import { PEER_CHECK_MS, Peers } from './copies/peers.ts';
import { Replicator } from './copies/replicator.ts';
import { SETTLE_MS, Settlement } from './copies/settlement.ts';
import { Synchroniser } from './copies/synchroniser.ts';
import { DataPath } from './data-path.ts';
import { Filler } from './fill/filler.ts';
import { IDLE_CHECK_MS, RemoteReader } from './fill/remote-reader.ts';
import type { Identity } from './identity.ts';
import { MdsLink } from './mds-link.ts';
import { MdsScout } from './mds-scout.ts';
import { Context, HANDLERS } from './nfs-role.ts';
import { Orders } from './orders.ts';
import type { Served } from './peer-program.ts';
import { Permits } from './permits.ts';
import { RangePath } from './range-path.ts';
import { readinessOfCopies } from './readiness.ts';
import { ServedFiles } from './served-files.ts';
import type { ComponentStore } from './store/component-store.ts';

/** Opens and layouts live on the metadata server, and grants go when it says so. */
const NO_CLIENT_STATE: ClientState = { holdsAny: () => false, release: async () => {} };

/** What a data server has on its disk. */
export interface Storage {
  readonly identity: Identity;
  readonly store: ComponentStore;
  readonly intents: IntentLog;
  readonly note: MapNote;
}

/** What a client must get past. */
export interface Entrance {
  readonly door: Door;
  readonly kerberos: GssAcceptor | undefined;
}

/** The parts of a data server that exist once it knows its cluster, wired together. */
export class DataService {
  readonly link: MdsLink;
  readonly scout: MdsScout;
  readonly nfs: Program;
  readonly peer: Served;
  private readonly copies: CopyParts;
  private readonly replicator: Replicator;
  private readonly synchroniser: Synchroniser;
  private readonly settlement: Settlement;
  private readonly remote: RemoteReader;
  private readonly registry: ClientRegistry;
  private readonly traffic = new Traffic();
  private readonly statistics = new NfsStatistics();
  private clientLeaseSeconds = Number.POSITIVE_INFINITY;

  constructor(
    cluster: Cluster,
    key: ClusterKey,
    { door, kerberos }: Entrance,
    { identity, store, intents, note }: Storage,
    private readonly host: ServiceHost,
  ) {
    const { log } = host;
    const { name, storeId } = identity.current;
    const striping = new Striping(cluster);
    const files = new ServedFiles();

    const holdings = new Holdings(identity, store, note, log);
    this.copies = {
      store,
      holdings,
      intents,
      locks: new ComponentLocks(),
      peers: new Peers(holdings, key, host),
      agreement: new Agreement(),
      pacer: new Pacer(new ClientLoad()),
    };
    this.replicator = new Replicator(this.copies);
    this.settlement = new Settlement(this.copies);

    this.link = new MdsLink(
      {
        key,
        hello: { clusterId: cluster.id, name, storeId },
        files,
        orders: new Orders(files, store, this.replicator, striping),
        usage: () => this.usage(),
        isDiskStuck: () => store.watch.isStuck,
        onMap: (map) => this.adopt(map),
        onAdmission: (admission) => door.set(admission),
        onWelcome: async (clientLeaseSeconds) => {
          this.clientLeaseSeconds = clientLeaseSeconds;
          // Others may have led these slots since the last attachment, and their last changes may still be landing.
          this.copies.agreement.doubtAll();
          this.copies.peers.abandonCalls();
          await this.copies.locks.drained();
        },
        onEvicted: (owner) => {
          const client = this.registry.confirmedFor(owner);
          if (client) client.isEvicted = true;
        },
        onOffer: (offer) => permits.accept(offer),
        takeTraffic: () => data.byClient.take(),
      },
      host,
    );

    this.scout = new MdsScout(this.link, key);

    const permits = new Permits(this.link, files, striping, log);
    const data = new DataPath(permits, store, this.replicator, this.copies.pacer.clients);
    const ranges = new RangePath(permits, data, store, this.replicator);
    this.remote = new RemoteReader(log);
    this.synchroniser = new Synchroniser(this.copies, () => this.link.leased, host);
    this.peer = {
      data,
      ranges,
      filler: new Filler(this.copies, data, ranges, this.remote),
      store,
      follower: new Follower(this.copies, this.settlement, storeId),
      check: (call, args) => new ComponentCheck(this.copies, this.link.leased, call, args).run(),
    };

    const services = { handles: new Filehandles(cluster), data, ranges, traffic: this.traffic };
    this.registry = new ClientRegistry(NO_CLIENT_STATE, log);
    this.nfs = new NfsProgram(
      {
        identity: { role: 'dataServer', majorId: `weft ${cluster.id} ds ${storeId}`, scope: `weft ${cluster.id}` },
        kerberos,
        handlers: HANDLERS,
        statistics: this.statistics,
        begin: (compound) => new Context(services, compound, door),
      },
      this.registry,
      log,
    );
  }

  /** Does the background work until the host's signal aborts. */
  run(): Promise<unknown> {
    return Teardown.around((teardown) => {
      teardown.every(LEASE_CHECK_MS, () => this.registry.expireLeases(this.clientLeaseSeconds));
      teardown.every(IDLE_CHECK_MS, () => this.remote.closeIdle());
      teardown.every(PEER_CHECK_MS, () => this.copies.peers.check());
      return Promise.all([
        this.link.run(),
        this.scout.run(this.host.signal),
        this.synchroniser.run(),
        this.keepSettling(),
      ]);
    });
  }

  readiness(): Readiness {
    const { map, name } = this.copies.holdings;
    return this.link.leased ? readinessOfCopies(map, name) : notReady('waiting for a lease from the metadata server');
  }

  report(scrape: Scrape): void {
    this.statistics.report(scrape);
    reportTraffic(scrape, 'direct', this.traffic);
    scrape.counter('weft_sync_sent_bytes_total', 'File data sent by repairs and moves.', this.synchroniser.sentBytes);
    const copied = by('source', this.peer.filler.copiedBytes);
    scrape.counter('weft_copied_bytes_total', 'File data written for COPY, by where it came from.', copied);
  }

  private async keepSettling(): Promise<void> {
    const { signal } = this.host;
    for (await sleep(SETTLE_MS, signal); !signal.aborted; await sleep(SETTLE_MS, signal)) {
      const attachment = this.link.leased;
      // A failure only leaves the intent log longer.
      if (attachment) await this.settlement.settle(attachment).catch(ignore);
    }
  }

  /** Returns the slots that this server leads. */
  private async adopt(map: ClusterMap): Promise<SlotId[]> {
    const { holdings, peers } = this.copies;
    const before = holdings.map;
    const led = slotsLedBy(map, holdings.name);
    // Linux commits at the server that took the writes, and this one can no longer answer for a slot that it has lost.
    const mayHaveMissedMaps = map.epoch > before.epoch + 1 && before.epoch > 0;
    if (mayHaveMissedMaps || slotsLedBy(before, holdings.name).some((slot) => !led.includes(slot)))
      this.replicator.changeVerifier();
    await holdings.adopt(map);
    peers.followMap();
    return led;
  }

  private usage(): DataServerUsageDraft {
    const { fileSystem, totalBytes, usedBytes, freeBytes } = this.copies.store.space;
    const { unreachable } = this.copies.peers;
    return {
      fileSystem,
      totalBytes,
      usedBytes,
      freeBytes,
      traffic: this.traffic,
      pid: process.pid,
      sharesBlocks: this.copies.store.sharesBlocks,
      copiedBytes: this.peer.filler.copiedBytes,
      unreachable,
      ...this.synchroniser.report(),
    };
  }
}
