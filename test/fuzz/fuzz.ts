import { randomBytes } from 'node:crypto';
import { packAttributes } from '@weft/nfs';
import { Mount, op } from '@weft/nfs-client';
import { anonymousMiB, watchPeakMemory } from '../../bench/usage.ts';
import { Tally } from '../soak/findings.ts';
import { Random } from '../soak/random.ts';
import { startUp } from '../support/cluster.ts';
import { mountDisk } from '../support/disk.ts';
import { Fuzzer } from './fuzzer.ts';

const FUZZERS = 8;
const MOST_GROWTH_MIB = 200;
const KEEPER = { uid: 5, gid: 5, groups: [] };
const KEPT_BYTES = 300_000;

/** Sends made-up calls to a cluster of its own, and rejects at the first that does harm. The cluster belongs to the current scope. */
export async function fuzz(
  seed: number,
  calls: number,
  patienceMs = 3000,
): Promise<{ outcomes: Tally; growthMiB: number }> {
  // A call may well fill the disk, so it is one of the cluster's own.
  const disk = await mountDisk({ type: 'xfs', sizeMiB: 2048 });
  const flags = ['--nfs3', '--any-port', '--stripe-unit', '64K', '--lease', 5, '--rpcbind-port', 0];
  const cluster = await startUp({ data: disk.path, dataServers: 2, flags });
  const mount = () =>
    Mount.open(cluster, { owner: randomBytes(8).toString('hex'), credential: KEEPER, reservedPort: false });
  const keeper = await mount();
  const kept = randomBytes(KEPT_BYTES);
  const file = await keeper.openFile('kept', { create: { mode: 0o644 } });
  await file.write(0n, kept);
  await file.close();
  const folder = op.CREATE({
    object: { kind: 'directory' },
    name: 'fuzzed',
    attributes: packAttributes({ mode: 0o777 }),
  });
  const [, , { filehandle }] = await keeper.mds.call(op.PUTROOTFH(), folder, op.GETFH());
  await keeper.close();

  const pids = await cluster.pids();
  const before = Object.entries(pids).map(([name, pid]) => [name, anonymousMiB(pid)] as const);
  const peaks = watchPeakMemory(pids);
  const outcomes = new Tally();
  const run = async (index: number): Promise<void> => {
    const fuzzer = new Fuzzer(new Random(String(seed)).fork(index), cluster, filehandle, outcomes, patienceMs);
    for (let call = index; call < calls; call += FUZZERS) await fuzzer.sendOne();
    fuzzer.close();
  };
  await Promise.all(Array.from({ length: FUZZERS }, (_, index) => run(index)));

  const faults = cluster
    .logs()
    .split('\n')
    .filter((line) => line.includes('unexpectedly'));
  if (faults.length > 0) throw new Error(`a server has logged a fault: ${faults[0]}`);
  if (JSON.stringify(await cluster.pids()) !== JSON.stringify(pids)) throw new Error('a server has ended');
  const growthMiB = Math.max(...before.map(([name, atStart]) => (peaks[name] ?? atStart) - atStart));
  if (growthMiB >= MOST_GROWTH_MIB) throw new Error(`a server's memory has grown by ${growthMiB} MiB`);
  const reader = await mount();
  const content = await (await reader.openFile('kept', { access: 'read' })).read(0n, 2 * KEPT_BYTES);
  await reader.close();
  if (!content.equals(kept)) throw new Error('a file that was written beforehand has changed');
  return { outcomes, growthMiB };
}
