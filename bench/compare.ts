import type { Load } from './loads.ts';
import type { Measurement } from './nfsload.ts';
import type { Options } from './options.ts';
import { markdownTable, median, memoryTable, type Report } from './report.ts';
import { startGanesha, startWeft } from './servers.ts';
import { watchPeakMemory } from './usage.ts';

/** One phase of one round. */
interface Pair {
  readonly weft: Measurement;
  readonly ganesha: Measurement;
}

const isSequential = ({ phase }: Measurement) => phase === 'write' || phase === 'read';
const rate = (measurement: Measurement) => (isSequential(measurement) ? measurement.mib_per_s : measurement.ops_per_s);
const ratio = ({ weft, ganesha }: Pair) => rate(weft) / rate(ganesha);

/** The two servers take turns to go first. */
export async function compare(load: Load, options: Options): Promise<Report> {
  const { against: bin } = options;
  const weft = await startWeft(options, load);
  const servers = { weft, ganesha: await (bin ? startWeft(options, { ...load, bin }) : startGanesha(options)) };
  const rivals = Object.entries(servers.ganesha.pids).map(([name, pid]) => [bin ? `other ${name}` : name, pid]);
  const peakMemoryMiB = watchPeakMemory({ ...weft.pids, ...Object.fromEntries(rivals) });

  const rounds: Pair[][] = [];
  for (let round = 1; round <= options.rounds; round++) {
    const results: Record<keyof Pair, Measurement[]> = { weft: [], ganesha: [] };
    const order = round % 2 === 1 ? (['weft', 'ganesha'] as const) : (['ganesha', 'weft'] as const);
    for (const name of order) results[name] = await load.run(servers[name], options);
    const pairs = results.weft.map((weft, index) => ({ weft, ganesha: results.ganesha[index] as Measurement }));
    const ratios = pairs.map((pair) => `${pair.weft.phase} ${ratio(pair).toFixed(2)}`);
    console.error(`Round ${round} of ${options.rounds}: ${ratios.join(', ')}`);
    rounds.push(pairs);
  }
  // A clean stop lets `--cpu-prof` write its profiles.
  await servers.weft.cluster.stop();
  return {
    figures: { rounds, peakMemoryMiB },
    tables: [mediansTable(rounds, bin ? 'Other' : 'Ganesha'), memoryTable(peakMemoryMiB)],
  };
}

/** Each ratio is taken within its round, so that a machine whose speed drifts favours neither. */
function mediansTable(rounds: readonly (readonly Pair[])[], rival: string): string {
  const rows = (rounds[0] ?? []).map(({ weft: first }) => {
    const pairs = rounds.flat().filter(({ weft }) => weft.phase === first.phase);
    const ratios = pairs.map(ratio);
    const medians = (of: (measurement: Measurement) => number) =>
      (['weft', 'ganesha'] as const).map((server) => median(pairs.map((pair) => of(pair[server]))));
    const cpu = isSequential(first)
      ? medians((each) => each.server_cpu_s / ((each.mib_per_s * each.seconds) / 1024)).map((s) => s.toFixed(2))
      : medians((each) => each.server_cpu_s / each.operations).map((s) => (s * 1e6).toFixed(0));
    const p99 = medians(({ p99_ms }) => p99_ms).map((ms) => ms.toFixed(ms < 1 ? 2 : 1));
    return [
      `${first.phase}, ${isSequential(first) ? 'MiB/s' : 'ops/s'}`,
      ...medians(rate).map((each) => Math.round(each).toLocaleString('en-US')),
      median(ratios).toFixed(2),
      `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`,
      `${cpu.join(' / ')} ${isSequential(first) ? 's a GiB' : 'µs'}`,
      p99.join(' / '),
    ];
  });
  return markdownTable(['Phase', 'Weft', rival, 'Ratio', 'Range', 'CPU', 'p99, ms'], rows);
}
