import { join } from 'node:path';
import { canConnect, loopbackAddress } from '../test/support/addresses.ts';
import { REPOSITORY, startUp, WEFT_BIN } from '../test/support/cluster.ts';
import { TestProcess } from '../test/support/process.ts';
import { temporaryFolder } from '../test/support/scope.ts';
import type { Options } from './options.ts';

/** Ganesha may listen on every address, so it keeps away from Weft's ports. */
const GANESHA_PORT = 3049;

export interface Server {
  /** `HOST:PORT/DIR`, for nfsload. */
  readonly target: string;
  readonly pids: Readonly<Record<string, number>>;
  /** How many a layout must name. */
  readonly dataServers: number;
}

export async function startWeft({
  data,
  dataServers,
  weftFlags,
  nodeFlags,
}: Options): Promise<Server & { stop(): unknown }> {
  const cluster = await startUp({
    dataServers,
    data: await temporaryFolder(data),
    flags: ['--squash', 'none', ...weftFlags],
    weft: [process.execPath, ...nodeFlags, WEFT_BIN],
  });
  const { up = 0, ...children } = await cluster.pids();
  return { target: `${cluster.endpoint}/`, pids: { mds: up, ...children }, dataServers, stop: () => cluster.stop() };
}

export async function startGanesha({ data }: Options): Promise<Server> {
  const host = await loopbackAddress();
  const command = [join(REPOSITORY, 'bench/ganesha'), await temporaryFolder(data), host, `${GANESHA_PORT}`];
  const ganesha = TestProcess.serve('ganesha', command);
  await ganesha.until(() => canConnect(host, GANESHA_PORT));
  const target = `${host}:${GANESHA_PORT}/export`;
  return { target, pids: { ganesha: ganesha.pid }, dataServers: 0 };
}
