import { ANONYMOUS_STATEID, packAttributes } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { nfsload, settle } from '../nfsload.ts';
import type { Options } from '../options.ts';
import type { Report } from '../report.ts';
import { watchPeakMemory } from '../usage.ts';
import { connect, latencyDuring, startForManyClients } from './clients.ts';
import { Costs } from './costs.ts';

const NAME = 'large-0.data';

export async function measureLargeFile(options: Options): Promise<Report> {
  const weft = await startForManyClients(options);
  const peakMemoryMiB = watchPeakMemory(weft.pids);
  const [mount, bystander] = [await connect(weft), await connect(weft)];
  const costs = new Costs();

  for (const sizeMiB of [1024, 10_240]) {
    const flags = ['-c', 1, '-s', sizeMiB, '-t', options.seconds, '-x', 'large'];
    for (const each of await nfsload(weft, flags, ['write', 'read', 'randread', 'syncwrite']))
      costs.noteCpu(each.phase, each);

    const attributes = packAttributes({ size: BigInt(sizeMiB * 2 ** 19) });
    const halve = op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes });
    const cuts = {
      'is cut in half': () => mount.mds.call(op.PUTROOTFH(), op.LOOKUP({ name: NAME }), halve),
      'is removed': () => mount.remove(NAME),
    };
    for (const [what, cut] of Object.entries(cuts)) {
      await settle(weft);
      const { longestMs } = await latencyDuring(bystander, () => cut().then(() => settle(weft)));
      costs.note(`longest GETATTR while it ${what}, ms`, longestMs);
    }
  }
  return costs.report(peakMemoryMiB);
}
