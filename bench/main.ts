import { availableParallelism, cpus, release } from 'node:os';
import { Scope } from '../test/support/scope.ts';
import { type Measurement, runRound } from './load.ts';
import { type Options, parseOptions } from './options.ts';
import { describeRound, mediansTable, memoryTable, type Pair } from './report.ts';
import { startGanesha, startWeft } from './servers.ts';
import { watchPeakMemory } from './usage.ts';

async function compare(options: Options): Promise<void> {
  const servers = { weft: await startWeft(options), ganesha: await startGanesha(options) };
  const peakMemoryMiB = watchPeakMemory({ ...servers.weft.pids, ...servers.ganesha.pids });

  const rounds: Pair[][] = [];
  for (let round = 1; round <= options.rounds; round++) {
    const results: Record<keyof Pair, Measurement[]> = { weft: [], ganesha: [] };
    const order = round % 2 === 1 ? (['weft', 'ganesha'] as const) : (['ganesha', 'weft'] as const);
    for (const name of order) results[name] = await runRound(servers[name], options);
    const pairs = results.weft.map((weft, index) => ({ weft, ganesha: results.ganesha[index] as Measurement }));
    console.error(`Round ${round} of ${options.rounds}: ${describeRound(pairs)}`);
    rounds.push(pairs);
  }

  const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`;
  if (options.json) console.log(JSON.stringify({ machine, options, rounds, peakMemoryMiB }));
  else console.log([machine, mediansTable(rounds), memoryTable(peakMemoryMiB)].join('\n\n'));
  // A clean stop lets `--cpu-prof` write its profiles.
  await servers.weft.stop();
}

const options = parseOptions();
await Scope.around(async (scope) => {
  const interrupted = new Promise((_, reject) => {
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => reject(new Error(`Stopped by ${signal}`)));
  });
  await Promise.race([compare(options), interrupted]).catch((error) => {
    console.error(`${scope.logTails()}\n${error.message}`);
    process.exitCode = 1;
  });
});
process.exit();
