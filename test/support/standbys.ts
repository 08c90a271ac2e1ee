import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ClusterKey, type DescribeResponse, GrpcConnection, MetadataService } from '@weft/proto';
import { loopbackAddress } from './addresses.ts';
import { Cluster, WEFT } from './cluster.ts';
import { startEtcdCluster } from './etcd.ts';
import { eventually } from './eventually.ts';
import { statusOf, TestProcess } from './process.ts';
import { Scope, temporaryFolder } from './scope.ts';

const NFS_PORT = 2049;
const GRPC_PORT = 7491;

/** One of a cluster's metadata servers, on an address of its own. It can be mounted in the cluster's place. */
export class MetadataServer {
  readonly port = NFS_PORT;

  constructor(
    readonly host: string,
    readonly data: string,
    private readonly keyFile: string,
    public process: TestProcess,
  ) {}

  get export(): string {
    return `${this.host}:/`;
  }

  async describe(): Promise<DescribeResponse> {
    return GrpcConnection.with(`${this.host}:${GRPC_PORT}`, await ClusterKey.read(this.keyFile), (connection) =>
      connection.call<DescribeResponse>(5000, (...rest) => connection.client(MetadataService).Describe({}, ...rest)),
    );
  }

  async becomes(role: 'active' | 'standby' | 'syncing'): Promise<void> {
    await this.process.until(async () => (await this.describe()).role === role);
  }

  /** Starts it again after its process has ended. */
  respawn(): void {
    this.process = TestProcess.serve(`mds at ${this.host}`, this.process.command);
  }

  freeze(): Promise<void> {
    return freeze(this.process.pid);
  }

  wake(): void {
    process.kill(this.process.pid, 'SIGCONT');
  }
}

/** Sends SIGSTOP, and resolves when the process has stopped. */
export async function freeze(pid: number): Promise<void> {
  process.kill(pid, 'SIGSTOP');
  await eventually(() => /^State:\sT/m.test(statusOf(pid)), { intervalMs: 1 });
}

export interface ReplicatedOptions {
  /** Of all but the added metadata servers. By default a loopback address of the cluster's own. */
  readonly host?: string;
  readonly etcdMembers?: number;
  /** The folder of the first metadata server. */
  readonly firstData?: string;
  /** For every metadata server. */
  readonly flags?: readonly (string | number)[];
  readonly controlFlags?: readonly (string | number)[];
}

/** Starts etcd, control, two data servers and the metadata server `first`, and gives the means to add more of those. */
export async function startReplicated({ etcdMembers = 1, flags = [], controlFlags = [], ...given }: ReplicatedOptions) {
  const host = given.host ?? (await loopbackAddress());
  const data = await temporaryFolder();
  const etcd = await startEtcdCluster(etcdMembers, { host: await loopbackAddress() });
  Scope.current.defer(() => Promise.all(etcd.map((member) => member.stop())));
  const keyFile = join(data, 'cluster.key');
  await writeFile(keyFile, ClusterKey.generateSecret(), { mode: 0o600 });

  const firstData = given.firstData ?? join(data, 'mds');
  const common = ['--host', host, '--key-file', keyFile];
  const onEtcd = [...common, '--etcd', etcd.map(({ url }) => url).join(',')];
  const dataServer = (name: string, port: number) => [
    'ds',
    ...common,
    '--control',
    host,
    '--name',
    name,
    '--data',
    join(data, name),
    '--port',
    port,
    '--peer-port',
    0,
  ];
  const services = {
    control: ['control', ...onEtcd, '--data-servers', 2, ...controlFlags],
    mds: ['mds', ...onEtcd, '--control', host, '--data', firstData, ...flags],
    'ds-1': dataServer('ds-1', NFS_PORT + 1),
    'ds-2': dataServer('ds-2', NFS_PORT + 2),
  };
  const settings = { host, port: NFS_PORT, dataServers: 2, flags, weft: WEFT, data };
  const cluster = new Cluster(settings, services, { WEFT_CONTROL: `${host}:7490`, WEFT_KEY_FILE: keyFile });
  await cluster.start();
  const first = new MetadataServer(host, firstData, keyFile, cluster.process('mds'));

  /** It does not wait for the server. */
  async function addServer(givenHost?: string): Promise<MetadataServer> {
    const host = givenHost ?? (await loopbackAddress());
    const data = join(cluster.data, `mds-${host}`);
    const command = [...first.process.command, '--host', host, '--data', data];
    return new MetadataServer(host, data, keyFile, TestProcess.serve(`mds at ${host}`, command));
  }

  async function addStandby(host?: string): Promise<MetadataServer> {
    const server = await addServer(host);
    await server.becomes('standby');
    return server;
  }
  return { cluster, etcd, first, addServer, addStandby };
}
