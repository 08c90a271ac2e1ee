import { readFileSync } from 'node:fs';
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

/** Keeps each process's highest RssAnon, in MiB, in the returned record. Linux has no high-water mark for it. */
export function watchPeakMemory(pids: Readonly<Record<string, number>>): Readonly<Record<string, number>> {
  const peaks: Record<string, number> = {};
  const timer = setInterval(() => {
    for (const [name, pid] of Object.entries(pids)) {
      const kiB = Number(/^RssAnon:\s+(\d+)/m.exec(statusOf(pid))?.[1] ?? 0);
      peaks[name] = Math.max(peaks[name] ?? 0, Math.ceil(kiB / 1024));
    }
  }, SAMPLE_INTERVAL_MS);
  Scope.current.defer(() => clearInterval(timer));
  return peaks;
}
