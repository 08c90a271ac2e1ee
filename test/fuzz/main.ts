import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { alone } from '../../bench/alone.ts';
import { fuzz } from './fuzz.ts';

const { values } = parseArgs({
  options: {
    seed: { type: 'string', default: String(randomInt(1_000_000)) },
    calls: { type: 'string', default: '1000000' },
  },
});
if (!/^\d+$/.test(values.seed) || !/^\d+$/.test(values.calls)) {
  console.error('Usage: npm run fuzz -- [--seed N] [--calls N]');
  process.exit(2);
}
console.log(`Seed ${values.seed}`);
const { outcomes, growthMiB } = await alone(() => fuzz(Number(values.seed), Number(values.calls)));
console.log(
  `${outcomes}\n\nPassed: ${outcomes.total} calls in ${Math.round(process.uptime())} s, and memory grew by ${growthMiB} MiB`,
);
process.exit();
