import { expect } from 'vitest';
import type { Cluster } from './cluster.ts';
import { eventually } from './eventually.ts';
import type { Mount } from './guest.ts';
import type { Traffic } from './status.ts';

export const MiB = 2 ** 20;

const sum = (numbers: readonly number[]) => numbers.reduce((total, each) => total + each, 0);

async function readCounters(cluster: Cluster, counter: keyof Traffic) {
  const { mds, dataServers } = await cluster.status();
  const byName = dataServers.toSorted((a, b) => a.name.localeCompare(b.name));
  return {
    mds: sum(mds.map(({ traffic }) => traffic[counter])),
    dataServers: byName.map(({ traffic }) => traffic[counter]),
  };
}

/**
 * Linux falls back to the mds in silence. This checks that at least 99% of the `bytes` that `work` moves
 * bypass the mds, and that every data server takes at least half of an even share.
 */
export async function expectStriped(
  cluster: Cluster,
  counter: keyof Traffic,
  bytes: number,
  work: () => Promise<unknown>,
): Promise<void> {
  const before = await readCounters(cluster, counter);
  await work();
  await eventually(async () => {
    const after = await readCounters(cluster, counter);
    const shares = after.dataServers.map((count, index) => count - (before.dataServers[index] ?? 0));
    const throughMds = after.mds - before.mds;
    const account = `${counter}: ${throughMds} at the mds, ${shares.join(' + ')} at the data servers`;
    expect(sum(shares) + throughMds, account).toBeGreaterThanOrEqual(bytes);
    expect(throughMds, account).toBeLessThanOrEqual(bytes / 100);
    expect(Math.min(...shares), account).toBeGreaterThanOrEqual(bytes / shares.length / 2);
  });
}

/** The mount test: a new file is written and read back through a layout, on every data server. */
export async function expectParallelIo(cluster: Cluster, mount: Mount, bytes: number): Promise<void> {
  const app = await mount.process();
  await app.py(`name = f'striped-{os.getpid()}'; data = noise(${bytes}, os.getpid())`);
  await expectStriped(cluster, 'writtenBytes', bytes, () => app.py('write(name, data)'));
  await app.py('forget(name)');
  await expectStriped(cluster, 'readBytes', bytes, async () => expect(await app.py('read(name) == data')).toBe(true));
  expect((await mount.stats()).layoutDriver).toBe('LAYOUT_NFSV4_1_FILES');
}
