import type { Stateid } from '@weft/nfs';
import { type Mount, type OpenFile, op } from '@weft/nfs-client';
import type { Options } from '../options.ts';
import type { Report } from '../report.ts';
import type { Weft } from '../servers.ts';
import { watchPeakMemory } from '../usage.ts';
import { connect, forEach, startForManyClients } from './clients.ts';
import { Costs } from './costs.ts';

const SAMPLE = 10_000;
/** Has no factor in common with any count here, so that its multiples visit them all out of order. */
const STRIDE = 7919;

/** The state adds up: the last measurement has all the clients, opens and locks. */
export async function measureMuchState(options: Options): Promise<Report> {
  const weft = await startForManyClients(options);
  const peakMemoryMiB = watchPeakMemory(weft.pids);
  const costs = new Costs();
  await withClients(weft, costs, [100, 1000]);
  await withOpenFiles(weft, costs, [10_000, 100_000]);
  await withLocks(weft, costs, [1000, 10_000]);
  return costs.report(peakMemoryMiB);
}

/** A layout, and a grant at a data server, go with each open. */
async function openAndRead(mount: Mount, name: string): Promise<OpenFile> {
  const file = await mount.openFile(name, { access: 'read', create: { mode: 0o644 } });
  await file.getLayout('read');
  await file.read(0n, 4096);
  return file;
}

/** The first pass is not measured, since it makes files and connections and has the code compiled. */
async function measure(title: string, weft: Weft, costs: Costs, step: (index: number) => Promise<unknown>) {
  await forEach(0, SAMPLE, step);
  await costs.measureCpu(title, weft, () => forEach(0, SAMPLE, step));
}

async function withClients(weft: Weft, costs: Costs, counts: readonly number[]): Promise<void> {
  const mounts: Mount[] = [];
  for (const count of counts) {
    await forEach(mounts.length, count, async () => mounts.push(await connect(weft)));
    await measure('open, read and close, by 100 clients in turn', weft, costs, async (index) =>
      (await openAndRead(mounts[index % count] as Mount, `${index}`)).close(),
    );
  }
}

async function withOpenFiles(weft: Weft, costs: Costs, counts: readonly number[]): Promise<void> {
  const mount = await connect(weft);
  let held = 0;
  for (const count of counts) {
    held += await forEach(held, count, (index) => openAndRead(mount, `held ${index}`));
    await measure('open, read and close, with 10,000 files open', weft, costs, async (index) =>
      (await openAndRead(mount, `${index}`)).close(),
    );
  }
}

/** Each lock has an owner of its own. Every fourth byte is locked, and the measured locks fall between. */
async function withLocks(weft: Weft, costs: Costs, counts: readonly number[]): Promise<void> {
  const mount = await connect(weft);
  const file = await mount.openFile('locked', { create: { mode: 0o644 } });
  const lock = async (offset: bigint): Promise<Stateid> => {
    const owner = { clientId: 0n, name: `${offset}` };
    const locker = { kind: 'new', openSeqid: 0, seqid: 0, stateid: file.stateid, owner } as const;
    const args = { type: 'write', reclaim: false, offset, length: 1n, locker } as const;
    return (await mount.mds.call(op.PUTFH(file), op.LOCK(args)))[1];
  };
  let held = 0;
  for (const count of counts) {
    held += await forEach(held, count, (index) => lock(BigInt(4 * index)));
    await measure('lock and unlock, with 1,000 locks on the file', weft, costs, async (index) => {
      const offset = BigInt(4 * ((index * STRIDE) % count) + 2);
      const unlock = op.LOCKU({ type: 'write', seqid: 0, stateid: await lock(offset), offset, length: 1n });
      const [, stateid] = await mount.mds.call(op.PUTFH(file), unlock);
      await mount.mds.call(op.FREE_STATEID({ stateid }));
    });
  }
}
