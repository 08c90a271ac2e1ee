import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { testnetPool } from './test/support/testnet-pool.ts';

const outside = process.env.TESTNET_OUTSIDE;

const integration = (name: string, timeoutMs: number) => ({
  name,
  include: [`test/integration/${name}/**/*.test.ts`],
  setupFiles: ['test/support/setup.ts'],
  pool: outside ? testnetPool(outside) : 'forks',
  testTimeout: timeoutMs,
  hookTimeout: timeoutMs,
});

export default defineConfig({
  test: {
    // A test spends half its time waiting for leases and time-outs. The limit is for memory: a guest takes up to 2 GiB.
    maxWorkers: Math.min(2 * availableParallelism(), 6),
    projects: [
      { test: { name: 'unit', include: ['{cli,packages,proto,services}/**/*.test.ts'], testTimeout: 30_000 } },
      { test: integration('protocol', 120_000) },
      { test: integration('helm', 60_000) },
      { test: integration('soak', 300_000) },
      { test: integration('kernel', 300_000) },
      { test: integration('packaging', 600_000) },
    ],
  },
});
