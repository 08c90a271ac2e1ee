import { defineConfig } from 'vitest/config';

/** Apart from the main configuration, because these tests take too long for `npm test`. */
export default defineConfig({
  test: {
    include: ['test/integration/chart/*.test.ts'],
    globalSetup: ['test/integration/chart/build-images.ts'],
    setupFiles: ['test/support/setup.ts'],
    testTimeout: 600_000,
    hookTimeout: 600_000,
    fileParallelism: false,
    // The tests of a file are steps in the life of one cluster.
    bail: 1,
  },
});
