import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { REPOSITORY } from '../test/support/cluster.ts';
import { eventually } from '../test/support/eventually.ts';
import { output } from '../test/support/process.ts';
import type { Options, Phase } from './options.ts';
import type { Server } from './servers.ts';
import { cpuTicks } from './usage.ts';

/** A server is idle when it uses at most a tenth of a core. A tick is 10 ms. */
const IDLE_WINDOW_MS = 500;
const IDLE_TICKS = 5;

/** One line of nfsload's output. */
export interface Measurement {
  readonly phase: Phase;
  readonly seconds: number;
  readonly ops_per_s: number;
  readonly mib_per_s: number;
  readonly data_servers: number;
  readonly server_cpu_s: number;
}

/** Runs the chosen phases once, with those that make and remove their files, which are not reported. */
export async function runRound(server: Server, { phases, sizeMiB, seconds, files }: Options): Promise<Measurement[]> {
  const chosen = (...names: Phase[]) => names.filter((name) => phases.includes(name));
  const measurements: Measurement[] = [];

  if (chosen('write', 'read', 'randread', 'syncwrite').length > 0) {
    const sequence = ['write', ...chosen('read', 'randread', 'syncwrite'), 'unlink'];
    measurements.push(...(await nfsload(server, ['-s', sizeMiB, '-t', seconds], sequence)).slice(0, -1));
    const bypassed = measurements.find(({ data_servers }) => data_servers !== server.dataServers);
    if (bypassed) {
      throw new Error(`${bypassed.phase} used ${bypassed.data_servers} of ${server.dataServers} data servers`);
    }
  }
  if (chosen('create', 'stat', 'remove').length > 0) {
    const sequence = ['create', ...chosen('stat'), 'remove'];
    measurements.push(...(await nfsload(server, ['-c', 4, '-d', 32, '-n', files], sequence)));
  }
  return measurements.filter(({ phase }) => phases.includes(phase));
}

async function nfsload(server: Server, flags: (string | number)[], sequence: string[]): Promise<Measurement[]> {
  const args = [...flags, '-p', Object.values(server.pids).join(), server.target, ...sequence];
  const lines = await output([join(REPOSITORY, 'bench/dist/nfsload'), ...args.map(String)]);
  await settle(server);
  return lines
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}

/** Waits for what a server does in the background, such as freeing removed files, so that it burdens no other run. */
async function settle({ pids }: Server): Promise<void> {
  const ticks = () => Object.values(pids).reduce((total, pid) => total + cpuTicks(pid), 0);
  const isIdle = async () => {
    const before = ticks();
    await sleep(IDLE_WINDOW_MS);
    return ticks() - before <= IDLE_TICKS;
  };
  await eventually(isIdle, { timeoutMs: 60_000 });
  await output(['sync']);
}
