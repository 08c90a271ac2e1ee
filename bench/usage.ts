import { readdirSync, readFileSync } from 'node:fs';
import { statusOf } from '../test/support/process.ts';
import { Scope } from '../test/support/scope.ts';

const SAMPLE_INTERVAL_MS = 100;

/** User and system time, in clock ticks. */
export function cpuTicks(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
  const [user, system] = stat
    .slice(stat.lastIndexOf(')') + 2)
    .split(' ')
    .slice(11);
  return Number(user) + Number(system);
}

/** The first field of `schedstat` is in nanoseconds. Clock ticks would be too coarse for an idle server. */
export function cpuMs(pids: readonly number[]): number {
  const threads = (pid: number) => readdirSync(`/proc/${pid}/task`).map((id) => `/proc/${pid}/task/${id}/schedstat`);
  return pids.flatMap(threads).reduce((sum, path) => sum + Number.parseInt(readFileSync(path, 'utf8'), 10) / 1e6, 0);
}

export function anonymousMiB(pid: number): number {
  return Math.ceil(Number(/^RssAnon:\s+(\d+)/m.exec(statusOf(pid))?.[1] ?? 0) / 1024);
}

export function descriptors(pid: number): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}

/** Keeps each process's highest RssAnon, in MiB, in the returned record. Linux has no high-water mark for it. */
export function watchPeakMemory(pids: Readonly<Record<string, number>>): Readonly<Record<string, number>> {
  const peaks: Record<string, number> = {};
  const timer = setInterval(() => {
    for (const [name, pid] of Object.entries(pids)) peaks[name] = Math.max(peaks[name] ?? 0, anonymousMiB(pid));
  }, SAMPLE_INTERVAL_MS);
  Scope.current.defer(() => clearInterval(timer));
  return peaks;
}
