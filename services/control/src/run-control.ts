import { type Coordinator, CoordinatorUnavailable } from '@weft/coordinator';
import { readNatsUrls, writeNatsUrls } from '@weft/events';
import type { Monitor } from '@weft/monitoring';
import {
  ClientService,
  type ClientServiceHandlers,
  ControlService,
  type ControlServiceHandlers,
  CopyService,
  type CopyServiceHandlers,
  GrpcServer,
  MaintenanceService,
  type MaintenanceServiceHandlers,
  ReferralService,
  streamHandler,
  unaryHandler,
} from '@weft/proto';
import { type Endpoint, formatEndpoint, ignore, type ServiceHost, SetupError, Teardown } from '@weft/runtime';
import { Administration } from './administration.ts';
import { type ClusterSettings, establishCluster, recordKeyChanges, requireClusterToLast } from './cluster-records.ts';
import { reportClusterEvents } from './events/report.ts';
import { MapKeeper } from './map-keeper.ts';
import { Members } from './members.ts';
import { reportCluster } from './metrics.ts';
import { overviewOf } from './overview.ts';
import { addStatusPage } from './page/status-page.ts';
import { readinessOf } from './readiness.ts';
import { reconcile } from './reconciler.ts';
import { Throughput } from './throughput.ts';

export interface ControlOptions extends ClusterSettings {
  readonly coordinator: Coordinator;
  readonly monitor: Monitor;
  readonly listen: Endpoint;
  /** How many data servers to wait for before the slots are first placed. */
  readonly dataServers: number;
  /** Applied when it differs from what control was last started with. Undefined leaves the number as it is. */
  readonly copies: number | undefined;
  readonly repairAfterSeconds: number;
  /** Recorded for the whole cluster, in place of what was. Empty turns events off. */
  readonly nats: readonly string[];
  onReady?(endpoint: Endpoint): void;
}

/** Runs one control replica. All that it knows is in the coordinator. */
export function runControl(options: ControlOptions, { log, signal }: ServiceHost): Promise<void> {
  return Teardown.around(async (teardown) => {
    const { coordinator, key, dataServers, copies } = options;
    const explain = (error: unknown): never => {
      if (!(error instanceof CoordinatorUnavailable)) throw error;
      throw new SetupError(`cannot record the cluster (${error.message}); check etcd, or the disk of --data`);
    };
    const cluster = await establishCluster(coordinator, options).catch(explain);
    if (dataServers > cluster.slots) {
      throw new SetupError(
        `${dataServers} data servers cannot share ${cluster.slots} slots; make the cluster with more --slots`,
      );
    }
    const host = { log, signal: teardown.signal(signal) };
    const maps = new MapKeeper(
      coordinator,
      { slots: cluster.slots, dataServers, repairAfterMs: options.repairAfterSeconds * 1000 },
      log,
    );
    await maps
      .update((map) =>
        copies === undefined || copies === map.copiesFlag ? map : { ...map, copies, copiesFlag: copies },
      )
      .catch(explain);
    await writeNatsUrls(coordinator, options.nats).catch(explain);
    const members = new Members(coordinator, cluster, maps, host);
    const administration = new Administration(maps, members, { key, clusterId: cluster.id });
    const handlers: ControlServiceHandlers = {
      Join: (call) => void members.join(call),
      GetStatus: unaryHandler(() => administration.status()),
      Drain: unaryHandler(({ names, cancel }) => administration.drain(names, cancel)),
      SetCopies: unaryHandler((request) => administration.setCopies(request.copies)),
      Recall: unaryHandler(({ path }) => administration.recall(path)),
      GetEventSource: unaryHandler(async () => ({
        clusterId: cluster.id,
        natsUrls: [...(await readNatsUrls(coordinator))],
      })),
    };
    const maintenance: MaintenanceServiceHandlers = {
      Backup: streamHandler((request, stream) =>
        administration.relay((mds, proof) => mds.Backup(request, proof), stream),
      ),
      Check: streamHandler((request, stream) =>
        administration.relay((mds, proof) => mds.Check(request, proof), stream),
      ),
    };
    const offloads: CopyServiceHandlers = {
      ListCopies: unaryHandler(() => administration.listCopies()),
      CancelCopy: unaryHandler(({ id }) => administration.cancelCopy(id)),
    };
    const clients: ClientServiceHandlers = {
      ListClients: unaryHandler((request) => administration.listClients(request)),
      EvictClient: unaryHandler(({ id }) => administration.evictClient(id)),
    };
    const server = await GrpcServer.bind(options.listen, '--port', key, (grpc) => {
      grpc.add(ControlService.service, handlers);
      grpc.add(ClientService.service, clients);
      grpc.add(CopyService.service, offloads);
      grpc.add(ReferralService.service, administration.referrals);
      grpc.add(MaintenanceService.service, maintenance);
    });
    teardown.defer(() => server.close());

    const endpoint = { host: options.listen.host, port: server.port };
    log.info({ address: formatEndpoint(endpoint), cluster: cluster.id }, 'listening');
    const throughput = new Throughput();
    const overview = () => overviewOf(administration.observe());
    const busiestClients = (busiest: number) => administration.listClients({ busiest });
    addStatusPage(options.monitor, { clusterId: cluster.id, throughput, overview, busiestClients });
    options.monitor.watch({
      labels: { role: 'control' },
      readiness: () => readinessOf(maps),
      // Without etcd it knows nothing of the cluster, and so it says nothing.
      report: (scrape) => overview().then((seen) => reportCluster(scrape, seen), ignore),
    });
    options.onReady?.(endpoint);
    await Promise.race([
      reconcile(maps, members, key, throughput, host),
      reportClusterEvents({ coordinator, clusterId: cluster.id, maps, status: () => administration.status() }, host),
      recordKeyChanges(coordinator, cluster, key, host),
      requireClusterToLast(coordinator, cluster, host.signal),
    ]);
  });
}
