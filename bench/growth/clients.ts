/** Weft's own client, for the loads that nfsload does not have. */
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { packAttributes } from '@weft/nfs';
import { Mount, op } from '@weft/nfs-client';
import type { Bytes } from '@weft/xdr';
import { Scope } from '../../test/support/scope.ts';
import type { Options } from '../options.ts';
import { startWeft, type Weft } from '../servers.ts';

const CALLS_IN_FLIGHT = 16;
const PROBE_INTERVAL_MS = 2;

/** There are too few reserved ports for a thousand clients, and an idle one must not lose its lease. */
export function startForManyClients(options: Options): Promise<Weft> {
  return startWeft({ ...options, weftFlags: ['--any-port', '--lease', '600', ...options.weftFlags] });
}

export async function connect({ cluster }: Weft): Promise<Mount> {
  const credential = { uid: 0, gid: 0, groups: [] };
  const mount = await Mount.open(cluster, { owner: randomUUID(), credential, reservedPort: false });
  Scope.current.defer(() => mount.mds.connection.close());
  return mount;
}

export async function makeDirectory(mount: Mount, name: string): Promise<Bytes> {
  const create = op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({ mode: 0o777 }) });
  const [, , { filehandle }] = await mount.mds.call(op.PUTROOTFH(), create, op.GETFH());
  return filehandle;
}

/** Runs `step` for each number from `first` up to `end`, several at a time. Resolves to how many that was. */
export async function forEach(first: number, end: number, step: (index: number) => Promise<unknown>): Promise<number> {
  let next = first;
  const worker = async (): Promise<void> => {
    while (next < end) await step(next++);
  };
  await Promise.all(Array.from({ length: CALLS_IN_FLIGHT }, worker));
  return end - first;
}

/** How long a bystander's GETATTR takes while `work` runs. */
export async function latencyDuring(
  mount: Mount,
  work: () => Promise<unknown>,
): Promise<{ p99Ms: number; longestMs: number }> {
  const times: number[] = [];
  let isOver = false;
  const probe = async (): Promise<void> => {
    for (; !isOver; await sleep(PROBE_INTERVAL_MS)) {
      const startedAtMs = performance.now();
      await mount.attributes(mount.root, 'change', 'size');
      times.push(performance.now() - startedAtMs);
    }
  };
  await Promise.all([probe(), work().finally(() => (isOver = true))]);
  times.sort((a, b) => a - b);
  return { p99Ms: times[Math.floor(times.length * 0.99)] ?? 0, longestMs: times.at(-1) ?? 0 };
}
