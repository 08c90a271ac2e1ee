import { setTimeout as sleep } from 'node:timers/promises';

/** A look at a cluster's status is work for four processes, so a wait that goes on asks less often. */
const intervalAfter = (waitedMs: number): number => Math.min(Math.max(waitedMs / 4, 50), 250);

type Falsy = false | null | 0 | '';

/**
 * Tries `condition` until it holds, and resolves to its value. It holds when it returns something truthy, or when
 * it returns nothing and does not throw, so it may be a block of `expect`s. A time-out reports the last failure.
 */
export async function eventually<T>(
  condition: () => T | Promise<T>,
  { timeoutMs = 20_000, intervalMs }: { timeoutMs?: number; intervalMs?: number } = {},
): Promise<Exclude<T, Falsy>> {
  const startedAtMs = performance.now();
  for (;;) {
    try {
      const value = await condition();
      if (value || value === undefined) return value as Exclude<T, Falsy>;
      throw new Error(`after ${timeoutMs} ms, this is still ${value}: ${condition}`);
    } catch (error) {
      if (performance.now() - startedAtMs > timeoutMs) throw error;
    }
    await sleep(intervalMs ?? intervalAfter(performance.now() - startedAtMs));
  }
}
