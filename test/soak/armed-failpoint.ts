/** Stands in for packages/runtime/src/failpoint.ts in the soak's bundle. faults/failpoints.ts is the other end. */
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';

/** The content of a file that is named after a failpoint. */
export interface Trap {
  readonly signal: 'SIGKILL' | 'SIGSTOP';
  /** The servers that may spring it, by address. */
  readonly hosts: readonly string[];
}

const host = process.argv.find((word) => word.startsWith('--host='))?.slice('--host='.length) ?? '';

export function failpoint(name: string): void {
  const path = join(process.env.SOAK_TRAPS ?? '', name);
  if (!existsSync(path)) return;
  try {
    const { signal, hosts }: Trap = JSON.parse(readFileSync(path, 'utf8'));
    if (!hosts.includes(host)) return;
    renameSync(path, `${path}@${host}`);
    process.kill(process.pid, signal);
  } catch {
    // Another server was first, or the trap has been taken away.
  }
}
