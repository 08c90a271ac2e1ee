import { loadavg } from 'node:os';
import { Scope } from '../../test/support/scope.ts';
import { MACHINE } from '../report.ts';
import { measure, type Pause } from './measure.ts';
import { parseOptions } from './options.ts';
import { pausesTable, type Row } from './report.ts';
import { SCENARIOS, type Scenario } from './scenarios.ts';

const options = parseOptions();
const interrupted = new Promise<'interrupted'>((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => resolve('interrupted'));
});

/** A round that fails is reported, and the others go on. */
function runRound(scenario: string, kernel: string): Promise<Pause | 'failed' | 'interrupted'> {
  return Scope.around(async (scope) => {
    const title = `${scenario} on Linux ${kernel}`;
    try {
      const measuring = measure(SCENARIOS[scenario] as Scenario, { ...options, kernel }, options.limitSeconds);
      const result = await Promise.race([measuring, interrupted]);
      if (options.logs) console.error(scope.logTails());
      console.error(`${title}, at load ${loadavg()[0]?.toFixed(1)}: ${JSON.stringify(result)}`);
      return result;
    } catch (error) {
      console.error(`${scope.logTails()}\n${title} failed: ${(error as Error).message}`);
      process.exitCode = 1;
      return 'failed';
    }
  });
}

const rows: Row[] = [];
for (const scenario of options.scenarios) {
  for (const kernel of options.kernels) {
    const rounds: Pause[] = [];
    for (let round = 0; round < options.rounds; round++) {
      const result = await runRound(scenario, kernel);
      if (result === 'interrupted') process.exit(1);
      if (result !== 'failed') rounds.push(result);
    }
    if (rounds.length > 0) rows.push({ scenario, kernel, rounds });
  }
}

console.log(options.json ? JSON.stringify({ machine: MACHINE, options, rows }) : `${MACHINE}\n\n${pausesTable(rows)}`);
process.exit();
