import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { alone } from '../../bench/alone.ts';
import { type Findings, fuzz, SURFACES } from './fuzz.ts';

const PROGRESS_MS = 30_000;

const { values } = parseArgs({
  options: {
    seed: { type: 'string', default: String(randomInt(1_000_000)) },
    calls: { type: 'string', default: '1000000' },
    patience: { type: 'string', default: '3' },
    only: { type: 'string' },
  },
});
const only = values.only?.split(',');
const numbers = [values.seed, values.calls, values.patience];
if (!numbers.every((each) => /^\d+$/.test(each)) || only?.some((name) => !(name in SURFACES))) {
  console.error('Usage: npm run fuzz -- [--seed N] [--calls N] [--patience SECONDS] [--only SURFACE,...]');
  console.error(`Surfaces: ${Object.keys(SURFACES).join(', ')}`);
  process.exit(2);
}

// Most mutations end in an error, whose stack would cost more than the call.
Error.stackTraceLimit = 3;
console.log(`Seed ${values.seed}`);
const plan = {
  seed: Number(values.seed),
  mutations: Number(values.calls),
  patienceMs: 1000 * Number(values.patience),
  only,
};
const findings: Findings = { outcomes: {}, slowestMs: 0 };
const progress = (): string =>
  `${Object.values(findings.outcomes).reduce((sum, { total }) => sum + total, 0)} mutations in ${Math.round(process.uptime())} s`;
setInterval(() => console.log(progress()), PROGRESS_MS);
const { growthMiB, slowestMs } = await alone(() => fuzz(plan, findings));

for (const [name, { total, counts }] of Object.entries(findings.outcomes)) {
  const outcomes = Object.entries(counts).sort(([, a], [, b]) => b - a);
  console.log(`\n${name}: ${total}\n  ${outcomes.map(([outcome, count]) => `${outcome} ${count}`).join(', ')}`);
}
console.log(`\nPassed: ${progress()}. The slowest took ${slowestMs} ms, and memory grew by ${growthMiB} MiB.`);
process.exit();
