import { join } from 'node:path';
import { canConnect, loopbackAddress } from '../test/support/addresses.ts';
import { type Cluster, REPOSITORY, startServices, startUp, WEFT_BIN } from '../test/support/cluster.ts';
import { TestProcess } from '../test/support/process.ts';
import { temporaryFolder } from '../test/support/scope.ts';
import type { Options } from './options.ts';

/** Ganesha may listen on every address, so it keeps away from Weft's ports. */
export const GANESHA_PORT = 3049;

export interface Server {
  /** `HOST:PORT/DIR`, for nfsload. */
  readonly target: string;
  /** The folder that has all its files. */
  readonly data: string;
  readonly pids: Readonly<Record<string, number>>;
  /** How many a layout must name. */
  readonly dataServers: number;
}

export interface Weft extends Server {
  readonly cluster: Cluster;
}

export async function startWeft(
  options: Options,
  { isProduction = false, host = '', bin = WEFT_BIN } = {},
): Promise<Weft> {
  const { dataServers, weftFlags, nodeFlags } = options;
  const settings = {
    host: host || (await loopbackAddress()),
    dataServers,
    data: await temporaryFolder(options.data),
    flags: ['--squash', 'none', ...weftFlags],
    weft: [process.execPath, ...nodeFlags, bin],
  };
  if (!isProduction) return describe(await startUp(settings), dataServers);
  const cluster = await startServices({ ...settings, controlFlags: ['--replicas', 2] });
  const weft = await describe(cluster, dataServers);
  return { ...weft, pids: { ...weft.pids, etcd: cluster.etcd.pid } };
}

/** Kills every process of `weft up`, and starts it again. */
export async function restartWeft({ cluster, dataServers }: Weft): Promise<Weft> {
  await cluster.restart();
  return describe(cluster, dataServers);
}

async function describe(cluster: Cluster, dataServers: number): Promise<Weft> {
  const { up, ...others } = await cluster.pids();
  const pids = up ? { mds: up, ...others } : others;
  return { cluster, target: `${cluster.endpoint}/`, data: cluster.data, pids, dataServers };
}

export async function startGanesha(options: Options, { host = '' } = {}): Promise<Server> {
  const address = host || (await loopbackAddress());
  const data = await temporaryFolder(options.data);
  const ganesha = TestProcess.serve('ganesha', [join(REPOSITORY, 'bench/ganesha'), data, address, `${GANESHA_PORT}`]);
  await ganesha.until(() => canConnect(address, GANESHA_PORT));
  return { target: `${address}:${GANESHA_PORT}/export`, data, pids: { ganesha: ganesha.pid }, dataServers: 0 };
}
