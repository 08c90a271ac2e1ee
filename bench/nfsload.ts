import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { REPOSITORY } from '../test/support/cluster.ts';
import { eventually } from '../test/support/eventually.ts';
import { output } from '../test/support/process.ts';
import type { Server } from './servers.ts';
import { cpuTicks } from './usage.ts';

/** A server is idle when it uses at most a tenth of a core. A tick is 10 ms. */
const IDLE_WINDOW_MS = 500;
const IDLE_TICKS = 5;

export type Flags = readonly (string | number)[];

/** One line of nfsload's output. */
export interface Measurement {
  readonly phase: string;
  readonly seconds: number;
  readonly operations: number;
  readonly ops_per_s: number;
  readonly mib_per_s: number;
  readonly p99_ms: number;
  readonly data_servers: number;
  readonly server_cpu_s: number;
}

export async function nfsload<const Phases extends readonly string[]>(
  { target, pids }: Pick<Server, 'target' | 'pids'>,
  flags: Flags,
  phases: Phases,
): Promise<{ [Index in keyof Phases]: Measurement }> {
  const args = [...flags, '-p', Object.values(pids).join(), target, ...phases];
  const lines = (await output([join(REPOSITORY, 'bench/dist/nfsload'), ...args.map(String)])).trim().split('\n');
  const measurements = lines.map((line) => JSON.parse(line)).filter((line) => 'phase' in line);
  return measurements as { [Index in keyof Phases]: Measurement };
}

/** Waits for what a server does in the background, such as freeing removed files, so that it burdens no other run. */
export async function settle({ pids }: Pick<Server, 'pids'>): Promise<void> {
  const ticks = () => Object.values(pids).reduce((total, pid) => total + cpuTicks(pid), 0);
  const isIdle = async () => {
    const before = ticks();
    await sleep(IDLE_WINDOW_MS);
    return ticks() - before <= IDLE_TICKS;
  };
  await eventually(isIdle, { timeoutMs: 60_000 });
  await output(['sync']);
}
