import { attributeMask, ZERO_VERIFIER } from '@weft/nfs';
import { type Mount, op } from '@weft/nfs-client';
import type { Bytes } from '@weft/xdr';
import { nfsload, settle } from '../nfsload.ts';
import type { Options } from '../options.ts';
import type { Report } from '../report.ts';
import { restartWeft, type Weft } from '../servers.ts';
import { watchPeakMemory } from '../usage.ts';
import { connect, makeDirectory, startForManyClients } from './clients.ts';
import { Costs } from './costs.ts';

const CLIENTS = 4;
/** Files are made in batches of this many, each in a directory of its own and again in the large one. */
const BATCH = 100_000;
const SAMPLE = 40_000;
const LISTED = attributeMask('type', 'change', 'size', 'fileId', 'mode', 'modifyTime');

/** Half of the cluster's files are in one directory. */
export async function measureManyFiles(options: Options): Promise<Report> {
  let weft = await startForManyClients(options);
  const costs = new Costs();
  const large = await makeDirectory(await connect(weft), 'large');
  let peakMemoryMiB = {};
  let batches = 0;

  for (const wanted of [1, 10]) {
    const mount = await connect(weft);
    peakMemoryMiB = watchPeakMemory(weft.pids);
    for (; batches < wanted; batches++) {
      await makeDirectory(mount, `${batches}`);
      for (const directory of [`${batches}`, 'large']) await run(weft, directory, `old${batches}`, BATCH, ['create']);
    }
    await makeDirectory(mount, `empty${wanted}`);
    for (const [directory, where] of [
      [`empty${wanted}`, 'a new directory'],
      ['large', 'the large directory'],
    ] as const) {
      await settle(weft);
      for (const each of await run(weft, directory, 'new', SAMPLE, ['create', 'stat', 'remove']))
        costs.noteCpu(`${each.phase} in ${where}`, each);
    }
    await settle(weft);
    costs.noteCpu('stat of the oldest files', (await run(weft, 'large', 'old0', BATCH, ['stat']))[0]);
    await costs.measureCpu('an entry of a listing', weft, () => list(mount, large));

    const startedAtMs = performance.now();
    weft = await restartWeft(weft);
    costs.note('start after `kill -9`, ms', performance.now() - startedAtMs);
  }
  return costs.report(peakMemoryMiB);
}

function run<const Phases extends string[]>(
  weft: Weft,
  directory: string,
  name: string,
  files: number,
  phases: Phases,
) {
  const flags = ['-c', CLIENTS, '-d', 32, '-n', files / CLIENTS, '-x', name];
  return nfsload({ ...weft, target: weft.target + directory }, flags, phases);
}

async function list({ mds }: Mount, filehandle: Bytes): Promise<number> {
  for (let cookie = 0n, count = 0; ; ) {
    const args = { cookie, verifier: ZERO_VERIFIER, maxNameBytes: 32_768, maxBytes: 32_768, mask: LISTED };
    const [, { entries, eof }] = await mds.call(op.PUTFH({ filehandle }), op.READDIR(args));
    count += entries.length;
    if (eof) return count;
    cookie = entries.at(-1)?.cookie ?? cookie;
  }
}
