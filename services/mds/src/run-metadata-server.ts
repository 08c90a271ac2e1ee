import { Door, MAP_KEY, MapNote, mapRecord, metadataServerRecord, stayJoined } from '@weft/cluster';
import type { Coordinator, Term } from '@weft/coordinator';
import { type Monitor, notReady, type Readiness, ready, reportDisk, type Scrape } from '@weft/monitoring';
import {
  ClientService,
  type ClientServiceHandlers,
  type ClusterKey,
  CopyService,
  type CopyServiceHandlers,
  CouplingService,
  type CouplingServiceHandlers,
  type DescribeResponseDraft,
  GrpcServer,
  grpcStatusOf,
  type JoinResponse,
  MaintenanceService,
  type MaintenanceServiceHandlers,
  MetadataService,
  type MetadataServiceHandlers,
  ReferralService,
  type ReferralServiceHandlers,
  streamHandler,
  unaryHandler,
} from '@weft/proto';
import { DatagramPort, RpcListener } from '@weft/rpc';
import {
  type Endpoint,
  formatEndpoint,
  isWildcard,
  type Logger,
  listenError,
  type ServiceHost,
  Teardown,
} from '@weft/runtime';
import { bytesOfBuffer } from '@weft/xdr';
import { serveTerm } from './active-term.ts';
import { describe, recall } from './administration.ts';
import { evictClient, listClients } from './clients.ts';
import { cancelCopy, listCopies } from './copies.ts';
import { admissionOf } from './exports/rules.ts';
import { claimFolder, identifyCluster } from './identity.ts';
import { Maintenance } from './maintenance.ts';
import { reportJournal, reportRole, reportTerm } from './metrics.ts';
import { publishPorts } from './nfs3/rpcbind.ts';
import { listReferrals, removeReferral, setReferral } from './referrals.ts';
import { LeaderNews } from './replication/leader-news.ts';
import { ReplicaProgram } from './replication/replica-program.ts';
import { Roster } from './replication/roster.ts';
import { Standby } from './replication/standby.ts';
import type { ExportSettings, Services } from './services.ts';
import { DiskReserve } from './store/disk-reserve.ts';
import { Replica } from './store/replica.ts';

const DISK_CHECK_MS = 100;
/** Small beside etcd's default quota of 2 GiB, which also has to hold the history that is not yet compacted. */
export const DEFAULT_JOURNAL_LIMIT_MIB = 128;

export interface MetadataServerOptions extends ExportSettings {
  readonly coordinator: Coordinator;
  readonly control: readonly string[];
  readonly key: ClusterKey;
  readonly monitor: Monitor;
  readonly data: string;
  readonly host: string;
  /** The address that clients and peers are given. */
  readonly advertise: string;
  readonly port: number;
  readonly grpcPort: number;
  /** For other metadata servers. A free one by default. */
  readonly peerPort?: number;
  /** How much of the journal is kept for replicas that lack it. */
  readonly journalLimitMiB?: number;
  /** Called whenever it begins to serve clients. */
  onServing?(endpoint: Endpoint): void;
}

type Phase = 'attaching' | 'serving';

/** What the server is doing, for the gRPC services to act on: it stands by, or has a term and goes through its phases. */
interface Duty extends Partial<Record<Phase, Services>> {
  readonly standby?: Standby;
  readonly term?: Term;
  maintenance?: Maintenance;
}

/** Runs a metadata server: it stands by until it is elected, serves for as long as it leads, and stands by again. */
export function runMetadataServer(options: MetadataServerOptions, parent: ServiceHost): Promise<void> {
  return Teardown.around(async (teardown) => {
    const { log } = parent;
    const { coordinator, control, key } = options;
    let duty: Duty = {};
    const folder = await claimFolder(options.data);
    teardown.defer(() => folder.release());
    const clusterId = (await folder.readIdentity())?.clusterId ?? '';
    const door = new Door(log);
    door.set(admissionOf(options.exportTable.current));
    options.exportTable.onChange((table) => door.set(admissionOf(table)), teardown.signal(parent.signal));
    const nfs = await RpcListener.bind({ host: options.host, port: options.port }, '--port', log, {
      tls: options.nfsTls,
      isWelcome: (address) => door.allows(address),
    });
    teardown.defer(() => nfs.close());
    const peers = await RpcListener.bind({ host: options.host, port: options.peerPort ?? 0 }, '--peer-port', log, {
      tls: key.tls,
      isForPeers: true,
    });
    teardown.defer(() => peers.close());
    const listen = { host: options.host, port: options.grpcPort };
    const grpc = await GrpcServer.bind(listen, '--grpc-port', key, (server) => addServices(server, () => duty));
    teardown.defer(() => grpc.close());

    const endpoint = { host: options.advertise, port: nfs.port };
    const datagrams = await openNfs3Ports(options, door, endpoint, teardown, log);
    const addressOf = ({ port }: { port: number }): string => formatEndpoint({ ...endpoint, port });
    const self = { nfsAddress: addressOf(nfs), grpcAddress: addressOf(grpc), peerAddress: addressOf(peers) };
    const host = { log, signal: teardown.signal(parent.signal) };
    let reportStorage: ((scrape: Scrape) => Promise<void>) | undefined;
    options.monitor.watch({
      labels: { role: 'mds', server: self.nfsAddress },
      readiness: () => readinessOf(duty, nfs),
      report(scrape) {
        reportRole(scrape, roleOf(duty));
        if (duty.serving) reportTerm(scrape, duty.serving);
        return reportStorage?.(scrape);
      },
    });
    const news = new LeaderNews();
    news.watch(coordinator, host.signal);
    const onResponse = ({ activeMds, activeMdsRevision }: JoinResponse): void => {
      if (activeMds) news.hear(activeMds, Number(activeMdsRevision));
    };
    // Control only lists the server. What it must not serve with, it finds out from the coordinator, just below.
    stayJoined({ control, key, request: () => ({ clusterId, metadataServer: self }), onResponse }, host).catch(
      (error) => log.warn(error.message),
    );
    const identity = await identifyCluster(folder, coordinator, key, host);
    if (!identity) return;
    const { cluster, replicaId } = identity;

    const disk = await DiskReserve.open(folder.path);
    teardown.every(DISK_CHECK_MS, () => void disk.check());
    const replica = await Replica.open(folder.path);
    teardown.defer(() => replica.close());
    reportStorage = (scrape) => {
      reportDisk(scrape, disk);
      return reportJournal(scrape, coordinator, replica);
    };
    const credentials = { key, clusterId: cluster.id };
    peers.serve([new ReplicaProgram(credentials, replica, nfs, datagrams)]);
    teardown.defer(() => peers.suspend());
    const roster = new Roster(coordinator, replicaId);
    roster.announce(self, host.signal);
    const note = await MapNote.open(folder.path, log);
    coordinator.watch(MAP_KEY, host.signal, ([entry]) => entry && note.keep(mapRecord.decode(entry.value)));
    const hasSuccessor = (): boolean => news.latest !== undefined && news.latest.grpcAddress !== self.grpcAddress;
    const journalLimitBytes = (options.journalLimitMiB ?? DEFAULT_JOURNAL_LIMIT_MIB) * 2 ** 20;
    const parts = {
      ...options,
      cluster,
      credentials,
      replica,
      roster,
      disk,
      nfs,
      door,
      datagrams,
      localAddress: isWildcard(options.host) ? undefined : options.host,
      journalLimitBytes,
      news,
      hasSuccessor,
      endpoint,
    };

    const onPhase = (phase: Phase, services: Services): void => {
      duty[phase] = services;
      if (phase !== 'serving') return;
      duty.maintenance = new Maintenance(parts, services);
      log.info({ address: self.nfsAddress, epoch: duty.term?.epoch }, 'serving');
      options.onServing?.(endpoint);
    };

    while (!host.signal.aborted) {
      const standby = new Standby(parts, host);
      duty = { standby };
      const term = await standby.untilElected(metadataServerRecord.encode(self));
      if (!term) continue;
      duty = { term };
      await serveTerm({ ...parts, term, onPhase }, host).finally(() => {
        duty = {};
        return term.resign();
      });
      if (!host.signal.aborted) log.warn({ epoch: term.epoch }, 'no longer the active metadata server');
    }
  });
}

/** Resolves to the NFS port in UDP, if NFSv3 is on. */
async function openNfs3Ports(
  { nfs3, host }: MetadataServerOptions,
  door: Door,
  nfs: Endpoint,
  teardown: Teardown,
  log: Logger,
): Promise<DatagramPort | undefined> {
  if (!nfs3) return undefined;
  const allows = (address: string): boolean => door.allows(address);
  const datagrams = await DatagramPort.bind({ host, port: nfs.port }, allows).catch((error) => {
    throw listenError(error, { host, port: nfs.port }, '--port');
  });
  teardown.defer(() => datagrams.close());
  if (nfs3.rpcbindPort !== 0)
    await publishPorts({ listen: { host, port: nfs3.rpcbindPort }, nfs, door, log }, teardown);
  return datagrams;
}

/** One that has been elected and does not serve yet still counts as a standby: it has a full copy, and no more. */
function roleOf({ standby, term, serving }: Duty): 'active' | 'standby' | 'syncing' {
  if (term?.isHeld()) return serving ? 'active' : 'standby';
  return standby?.isCaughtUp ? 'standby' : 'syncing';
}

function describeDuty(duty: Duty): DescribeResponseDraft {
  const role = roleOf(duty);
  return role === 'active' && duty.serving ? describe(duty.serving) : { role };
}

function readinessOf({ standby, term, serving }: Duty, nfs: RpcListener): Readiness {
  if (term) {
    if (!term.isHeld()) return notReady('its lease in etcd is in doubt');
    return serving ? ready('it is active, and serves clients') : notReady('elected, and waiting for the data servers');
  }
  if (!standby) return notReady('waiting for control to make the cluster, or opening its folder');
  if (!standby.isCaughtUp) return notReady('it has not caught up with the journal');
  return nfs.isRelaying
    ? ready('it stands by, and relays clients')
    : notReady('it has caught up, and waits for an active metadata server');
}

function addServices(server: GrpcServer, duty: () => Duty): void {
  const during = <Part extends keyof Duty>(part: Part): NonNullable<Duty[Part]> => {
    const found = duty()[part];
    if (!found) throw new Error('this metadata server is not active');
    return found;
  };
  const coupling: CouplingServiceHandlers = {
    async Attach(call) {
      try {
        await during('attaching').servers.accept(call);
      } catch (error) {
        call.emit('error', grpcStatusOf(error));
      }
    },
  };
  const metadata: MetadataServiceHandlers = {
    Describe: unaryHandler(() => describeDuty(duty())),
    Recall: unaryHandler(({ path }) => recall(during('serving'), bytesOfBuffer(path))),
  };
  const maintenance: MaintenanceServiceHandlers = {
    Backup: streamHandler((_, stream) => during('maintenance').backUp(stream)),
    Check: streamHandler((request, stream) => during('maintenance').check(request, stream)),
  };
  const clients: ClientServiceHandlers = {
    ListClients: unaryHandler((request) => listClients(during('serving'), request)),
    EvictClient: unaryHandler(({ id }) => evictClient(during('serving'), id)),
  };
  const copies: CopyServiceHandlers = {
    ListCopies: unaryHandler(() => listCopies(during('serving'))),
    CancelCopy: unaryHandler(({ id }) => cancelCopy(during('serving'), id)),
  };
  const referrals: ReferralServiceHandlers = {
    ListReferrals: unaryHandler(() => listReferrals(during('serving'))),
    SetReferral: unaryHandler((request) => setReferral(during('serving'), request)),
    RemoveReferral: unaryHandler(({ path }) => removeReferral(during('serving'), path)),
  };
  server.add(ReferralService.service, referrals);
  server.add(CopyService.service, copies);
  server.add(ClientService.service, clients);
  server.add(MaintenanceService.service, maintenance);
  server.add(CouplingService.service, coupling);
  server.add(MetadataService.service, metadata);
}
