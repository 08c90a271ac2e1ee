import { type ExportRules, metadataServerRecord, stayJoined } from '@weft/cluster';
import { type Coordinator, CoordinatorUnavailable } from '@weft/coordinator';
import {
  type ClusterKey,
  CouplingService,
  type CouplingServiceHandlers,
  GrpcServer,
  grpcStatusOf,
  MetadataService,
  type MetadataServiceHandlers,
  unaryHandler,
} from '@weft/proto';
import { RpcListener } from '@weft/rpc';
import { type Endpoint, formatEndpoint, ignore, type ServiceHost, sleep, Teardown } from '@weft/runtime';
import { bytesOfBuffer } from '@weft/xdr';
import { serveTerm } from './active-term.ts';
import { describe, recall } from './administration.ts';
import { claimFolder, identifyCluster } from './identity.ts';
import type { Services } from './services.ts';
import type { RecoverySettings } from './state/recovery.ts';
import { DiskReserve } from './store/disk-reserve.ts';
import { Replica } from './store/replica.ts';

const DISK_CHECK_MS = 100;
const RETRY_MS = 500;

export interface MetadataServerOptions extends RecoverySettings {
  readonly coordinator: Coordinator;
  readonly control: readonly string[];
  readonly key: ClusterKey;
  readonly data: string;
  readonly host: string;
  /** The address that clients and peers are given. */
  readonly advertise: string;
  readonly port: number;
  readonly grpcPort: number;
  readonly rules: ExportRules;
  /** Called whenever it begins to serve clients. */
  onServing?(endpoint: Endpoint): void;
}

/** What the gRPC services act on. Both are undefined between terms. */
interface Phases {
  attaching?: Services;
  serving?: Services;
}

/** Runs a metadata server: it stands for election, serves for as long as it leads, and stands again. */
export function runMetadataServer(options: MetadataServerOptions, parent: ServiceHost): Promise<void> {
  return Teardown.around(async (teardown) => {
    const { log } = parent;
    const { coordinator, control, key } = options;
    let phases: Phases = {};
    const folder = await claimFolder(options.data);
    teardown.defer(() => folder.release());
    const clusterId = (await folder.readIdentity())?.clusterId ?? '';
    const nfs = await RpcListener.bind({ host: options.host, port: options.port }, '--port', log);
    teardown.defer(() => nfs.close());
    const listen = { host: options.host, port: options.grpcPort };
    const grpc = await GrpcServer.bind(listen, '--grpc-port', key, (server) => addServices(server, () => phases));
    teardown.defer(() => grpc.close());

    const endpoint = { host: options.advertise, port: nfs.port };
    const self = {
      nfsAddress: formatEndpoint(endpoint),
      grpcAddress: formatEndpoint({ ...endpoint, port: grpc.port }),
    };
    const host = { log, signal: teardown.signal(parent.signal) };
    // Control only lists the server. What it must not serve with, it finds out from the coordinator, just below.
    stayJoined({ control, key, request: () => ({ clusterId, metadataServer: self }), onResponse: ignore }, host).catch(
      (error) => log.warn(error.message),
    );
    const cluster = await identifyCluster(folder, coordinator, key, host);
    if (!cluster) return;

    const disk = await DiskReserve.open(folder.path);
    teardown.every(DISK_CHECK_MS, () => void disk.check());
    const replica = await Replica.open(folder.path);
    teardown.defer(() => replica.close());

    const standAndServe = (): Promise<void> =>
      Teardown.around(async (afterTerm) => {
        await replica.requireContinuity(coordinator);
        const term = await coordinator.campaign(metadataServerRecord.encode(self), host.signal);
        afterTerm.defer(() => {
          phases = {};
          return term.resign();
        });
        await replica.catchUp(coordinator);
        const onPhase = (phase: keyof Phases, services: Services): void => {
          phases[phase] = services;
          if (phase !== 'serving') return;
          log.info({ address: self.nfsAddress, epoch: term.epoch }, 'serving');
          options.onServing?.(endpoint);
        };
        await serveTerm({ ...options, cluster, term, replica, disk, nfs, onPhase }, host);
        if (!host.signal.aborted) log.warn({ epoch: term.epoch }, 'no longer the active metadata server');
      });

    while (!host.signal.aborted) {
      await standAndServe().catch((error) => {
        if (!host.signal.aborted && !(error instanceof CoordinatorUnavailable)) throw error;
        return sleep(RETRY_MS, host.signal);
      });
    }
  });
}

function addServices(server: GrpcServer, phases: () => Phases): void {
  const during = (phase: keyof Phases): Services => {
    const services = phases()[phase];
    if (!services) throw new Error('this metadata server is not active');
    return services;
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
    Describe: unaryHandler(() => describe(during('serving'))),
    Recall: unaryHandler(({ path }) => recall(during('serving'), bytesOfBuffer(path))),
  };
  server.add(CouplingService.service, coupling);
  server.add(MetadataService.service, metadata);
}
