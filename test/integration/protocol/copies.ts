import { createHash } from 'node:crypto';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'vitest';
import { startServices, WEFT } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { TestProcess } from '../../support/process.ts';

export const SLOTS = 6;

/** Separate services, with small stripes. */
export function startReplicated({ dataServers = 3, replicas = 2, repairAfter = 600, ...options } = {}) {
  const controlFlags = [
    '--slots',
    SLOTS,
    '--stripe-unit',
    '64K',
    '--replicas',
    replicas,
    '--repair-after',
    repairAfter,
  ];
  return startServices({ dataServers, flags: ['--any-port', '--squash', 'none'], controlFlags, ...options });
}

/** Starts a data server that the harness does not know, on free ports. */
export function addDataServer({ control, keyFile, host, data }, name, folder = join(data, name)) {
  const flags = { control, 'key-file': keyFile, host, name, data: folder, port: 0, 'peer-port': 0 };
  return TestProcess.serve(name, [
    ...WEFT,
    'ds',
    ...Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`),
  ]);
}

export function untilStatus(cluster, expected) {
  const matches = async () => {
    const status = await cluster.status();
    expect(status).toMatchObject(expected);
    return status;
  };
  return eventually(matches, { timeoutMs: 45_000, intervalMs: 250 });
}

/** Resolves when the servers of these folders know of no file whose copies may differ. */
export async function untilSettled(...folders) {
  const isSettled = async (folder) => (await readFile(join(folder, 'intents'), 'utf8')) === 'weft intents 1';
  for (const folder of folders) await eventually(() => isSettled(folder), { timeoutMs: 40_000 });
}

/** Looks at the disks: every slot must have `copies` folders, with the same bytes in each. */
export async function expectEqualCopies(folders, copies) {
  const contentOf = async (folder) => {
    const names = (await readdir(folder)).sort();
    const digests = await Promise.all(
      names.map(async (name) =>
        createHash('sha1')
          .update(await readFile(join(folder, name)))
          .digest('hex'),
      ),
    );
    return Object.fromEntries(names.map((name, i) => [name, digests[i]]));
  };
  await eventually(
    async () => {
      for (let slot = 0; slot < SLOTS; slot++) {
        const found = await Promise.all(
          folders.map((folder) => contentOf(join(folder, 'slots', String(slot))).catch(() => undefined)),
        );
        const contents = found.filter(Boolean);
        expect(contents, `slot ${slot}`).toEqual(Array(copies).fill(contents[0]));
      }
    },
    { intervalMs: 250 },
  );
}
