import { randomInt } from 'node:crypto';
import { join } from 'node:path';
import { inspect, parseArgs } from 'node:util';
import { errorMessage } from '@weft/runtime';
import { REPOSITORY } from '../support/cluster.ts';
import { Scope } from '../support/scope.ts';
import { FAULT_KINDS } from './faults/catalogue.ts';
import { Findings, Violation } from './findings.ts';
import { MUTATIONS, type Mutation } from './mutations.ts';
import { postMortem } from './post-mortem.ts';
import { Soak, type SoakOptions } from './soak.ts';

const USAGE = `Usage: npm run soak -- [options]

Injects faults into a cluster under checked workloads.

  --faults N         how many (500)
  --seed N           what the faults and the workloads follow from (a random one)
  --only TEXT,...    only the faults whose names have one of these in them
  --without NAME     takes a safeguard out of Weft, and succeeds only if the soak catches that:
                     ${Object.keys(MUTATIONS).join(', ')}`;

function readOptions(): SoakOptions {
  const text = { type: 'string' } as const;
  const { values } = parseArgs({
    options: { faults: text, seed: text, only: text, without: text, help: { type: 'boolean' } },
  });
  if (values.help) {
    console.log(USAGE);
    process.exit(0);
  }
  const { faults = '500', seed = String(randomInt(1_000_000)), only, without } = values;
  if (!/^[1-9]\d*$/.test(faults)) throw new Error('--faults takes a positive whole number');
  if (!/^\d+$/.test(seed)) throw new Error('--seed takes a whole number');
  const mutation: Mutation | undefined = Object.entries(MUTATIONS).find(([name]) => name === without)?.[1];
  if (without !== undefined && !mutation) throw new Error(`no safeguard is named '${without}'`);
  const kinds = only
    ? FAULT_KINDS.filter((kind) => only.split(',').some((part) => kind.includes(part)))
    : mutation?.faults;
  if (kinds?.length === 0) throw new Error(`--only matches none of: ${FAULT_KINDS.join(', ')}`);
  return { faults: Number(faults), seed: Number(seed), kinds, mutation };
}

/** Resolves to whether the run went as it should. */
async function soak(options: SoakOptions): Promise<boolean> {
  const { seed, mutation } = options;
  console.log(`Seed ${seed}`);
  const run = new Soak(options, new Findings(console.log));
  const interrupted = new Promise<never>((_, reject) => {
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => reject(new Error(`stopped by ${signal}`)));
  });
  const error: Error | undefined = await Promise.race([run.run(), interrupted]).catch((failure) => failure);
  const result = `seed ${seed}, ${run.findings.faults.total} faults, ${Math.round(process.uptime())} s`;
  if (error instanceof Violation && error.check === mutation?.caughtBy) {
    console.log(`\nCaught (${result}): ${error.message}`);
    return true;
  }
  if (error) console.log(`\n${postMortem(run, join(REPOSITORY, `test/soak/dist/seed-${seed}`))}`);
  console.log(`\n${run.findings}\n`);
  if (error) console.log(`Failed (${result}): ${error instanceof Violation ? error.message : inspect(error)}`);
  else console.log(mutation ? `Failed (${result}): nothing noticed the missing safeguard` : `Passed (${result})`);
  return !error && !mutation;
}

let options: SoakOptions;
try {
  options = readOptions();
} catch (error) {
  console.error(`${errorMessage(error)}\n\n${USAGE}`);
  process.exit(2);
}
void Scope.around(() => soak(options)).then((isGood) => process.exit(isGood ? 0 : 1));
