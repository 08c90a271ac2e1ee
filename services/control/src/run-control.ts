import { type Coordinator, CoordinatorUnavailable } from '@weft/coordinator';
import { ControlService, type ControlServiceHandlers, GrpcServer, unaryHandler } from '@weft/proto';
import { type Endpoint, formatEndpoint, type ServiceHost, SetupError, Teardown, whenAborted } from '@weft/runtime';
import { Administration } from './administration.ts';
import { type ClusterSettings, establishCluster } from './cluster-records.ts';
import { Members } from './members.ts';

export interface ControlOptions extends ClusterSettings {
  readonly coordinator: Coordinator;
  readonly listen: Endpoint;
  /** How many data servers to wait for before the slots are first placed. */
  readonly dataServers: number;
  onReady?(endpoint: Endpoint): void;
}

/** Runs one control replica. All that it knows is in the coordinator. */
export function runControl(options: ControlOptions, { log, signal }: ServiceHost): Promise<void> {
  return Teardown.around(async (teardown) => {
    const { coordinator, key, dataServers } = options;
    const cluster = await establishCluster(coordinator, options).catch((error) => {
      if (!(error instanceof CoordinatorUnavailable)) throw error;
      throw new SetupError(`cannot record the cluster (${error.message}); check etcd, or the disk of --data`);
    });
    if (dataServers > cluster.slots) {
      throw new SetupError(
        `${dataServers} data servers cannot share ${cluster.slots} slots; make the cluster with more --slots`,
      );
    }
    const host = { log, signal: teardown.signal(signal) };
    const members = new Members(coordinator, cluster, { slots: cluster.slots, dataServers }, host);
    const administration = new Administration(coordinator, members, { key, clusterId: cluster.id, dataServers });
    const handlers: ControlServiceHandlers = {
      Join: (call) => void members.join(call),
      GetStatus: unaryHandler(() => administration.status()),
      Recall: unaryHandler(({ path }) => administration.recall(path)),
    };
    const server = await GrpcServer.bind(options.listen, '--port', key, (grpc) =>
      grpc.add(ControlService.service, handlers),
    );
    teardown.defer(() => server.close());

    const endpoint = { host: options.listen.host, port: server.port };
    log.info({ address: formatEndpoint(endpoint), cluster: cluster.id }, 'listening');
    options.onReady?.(endpoint);
    await whenAborted(signal);
  });
}
