import { setTimeout as sleep } from 'node:timers/promises';
import { op } from '@weft/nfs-client';
import { ignore } from '@weft/runtime';
import { Scope } from '../../test/support/scope.ts';
import { nfsload, settle } from '../nfsload.ts';
import type { Options } from '../options.ts';
import { markdownTable, type Report } from '../report.ts';
import type { Weft } from '../servers.ts';
import { watchPeakMemory } from '../usage.ts';
import { connect, forEach, latencyDuring, startForManyClients } from './clients.ts';

const MiB = 2 ** 20;
const SECONDS = 8;
const DEAF_CLIENTS = 200;

const PRESSURES: Record<string, (weft: Weft) => Promise<unknown>> = {
  'One client streams writes': (weft) => flood(weft, '-c', 1),
  '32 clients write, 32 MiB in flight to each server': (weft) => flood(weft, '-c', 32, '-d', 32, '-s', 128),
  'The same, through the mds': (weft) => flood(weft, '-c', 32, '-d', 32, '-s', 128, '-M'),
  '200 clients ask for 16 MiB each, and read no reply': stopReading,
};

export async function measurePressure(options: Options): Promise<Report> {
  const weft = await startForManyClients(options);
  const bystander = await connect(weft);
  await nfsload(weft, ['-c', 32, '-s', 1, '-x', 'flood'], ['write']);

  const rows = [];
  for (const [pressure, apply] of Object.entries(PRESSURES)) {
    const row = await Scope.around(async () => {
      const peakMemoryMiB = watchPeakMemory(weft.pids);
      return { pressure, ...(await latencyDuring(bystander, () => apply(weft))), peakMemoryMiB };
    });
    rows.push(row);
    await settle(weft);
  }
  const cells = rows.map(({ pressure, p99Ms, peakMemoryMiB: { mds, ...dataServers } }) => [
    pressure,
    p99Ms.toFixed(1),
    `${mds}`,
    `${Math.max(...Object.values(dataServers))}`,
  ]);
  const header = ['Pressure', "Another's GETATTR, p99 ms", 'mds, MiB', 'A data server, MiB'];
  return { figures: rows, tables: [markdownTable(header, cells)] };
}

function flood(weft: Weft, ...flags: (string | number)[]): Promise<unknown> {
  return nfsload(weft, ['-t', SECONDS, '-x', 'flood', ...flags], ['writeloop']);
}

/** Half of them ask a data server, and half the mds. */
async function stopReading(weft: Weft): Promise<void> {
  await forEach(0, DEAF_CLIENTS, async (index) => {
    const mount = await connect(weft);
    const file = await mount.openFile('flood-0.data', { access: 'read' });
    const server = index % 2 === 0 ? (await file.getLayout('read')).locate(0n).server : undefined;
    const session = server ? await mount.dataServer(server) : mount.mds;
    Scope.current.defer(() => session.connection.close());
    session.connection.socket.pause();
    const read = op.READ({ stateid: { ...file.stateid, seqid: 0 }, offset: 0n, count: MiB });
    for (let call = 0; call < 16; call++) session.call(op.PUTFH(file), read).catch(ignore);
  });
  await sleep(SECONDS * 1000);
}
