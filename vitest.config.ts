import { defineConfig } from 'vitest/config';

const integration = (name: string, timeoutMs: number) => ({
  name,
  include: [`test/integration/${name}/**/*.test.ts`],
  setupFiles: ['test/support/setup.ts'],
  testTimeout: timeoutMs,
  hookTimeout: timeoutMs,
});

/** An emulated machine takes a whole core, and the private network has room for one at a time. */
const withGuest = (name: string, timeoutMs: number) => ({
  ...integration(name, timeoutMs),
  fileParallelism: false,
  sequence: { groupOrder: 1 },
});

export default defineConfig({
  test: {
    projects: [
      { test: { name: 'unit', include: ['{cli,packages,proto,services}/**/*.test.ts'], testTimeout: 30_000 } },
      { test: integration('protocol', 60_000) },
      { test: integration('helm', 60_000) },
      { test: withGuest('soak', 300_000) },
      { test: withGuest('kernel', 180_000) },
      { test: withGuest('packaging', 600_000) },
    ],
  },
});
