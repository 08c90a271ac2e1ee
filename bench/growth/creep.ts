import { nfsload } from '../nfsload.ts';
import type { Options } from '../options.ts';
import { markdownTable, median, type Report } from '../report.ts';
import { startWeft } from '../servers.ts';
import { anonymousMiB, descriptors } from '../usage.ts';

const PERIODS = 4;

/** Each pass mounts anew. It is sampled at its end, when it has left no file and no client. */
export async function measureCreep(options: Options): Promise<Report> {
  const weft = await startWeft(options);
  const samples: { period: number; name: string; MiB: number; descriptors: number }[] = [];
  const periodMs = (options.minutes * 60_000) / PERIODS;
  const startedAtMs = performance.now();
  for (let period = 0; period < PERIODS; period = Math.floor((performance.now() - startedAtMs) / periodMs)) {
    await Promise.all([
      nfsload(weft, ['-s', 128, '-t', 1], ['write', 'read', 'randread', 'syncwrite', 'unlink']),
      nfsload(weft, ['-s', 32, '-t', 1, '-M'], ['write', 'read', 'randread', 'unlink']),
      nfsload(weft, ['-d', 32, '-n', 2000], ['create', 'stat', 'remove']),
      nfsload(weft, ['-c', 4, '-n', 100], ['smallwrite', 'smallread', 'remove']),
    ]);
    for (const [name, pid] of Object.entries(weft.pids))
      samples.push({ period, name, MiB: anonymousMiB(pid), descriptors: descriptors(pid) });
  }

  const periods = Array.from({ length: PERIODS }, (_, period) => period);
  const rows = Object.keys(weft.pids).flatMap((name) =>
    (['MiB', 'descriptors'] as const).map((unit) => {
      const within = (period: number) => samples.filter((each) => each.name === name && each.period === period);
      return [
        `${name}, ${unit}`,
        ...periods.map((period) => median(within(period).map((each) => each[unit])).toFixed(0)),
      ];
    }),
  );
  const header = ['Median up to minute', ...periods.map((period) => `${((period + 1) * options.minutes) / PERIODS}`)];
  return { figures: samples, tables: [markdownTable(header, rows)] };
}
