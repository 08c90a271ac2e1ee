/** From a cached read to a stalled disk. */
export const LATENCY_BOUNDS_MS: readonly number[] = [
  0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000,
];

/** Counts durations in plain numbers, which is cheap enough for the path of every request. */
export class Histogram {
  /** For each bound, the durations above the one before and up to it. The last counts those above every bound. */
  readonly counts = new Float64Array(LATENCY_BOUNDS_MS.length + 1);
  sumMs = 0;

  get count(): number {
    return this.counts.reduce((sum, count) => sum + count);
  }

  observe(durationMs: number): void {
    let bucket = 0;
    while (bucket < LATENCY_BOUNDS_MS.length && durationMs > (LATENCY_BOUNDS_MS[bucket] as number)) bucket++;
    (this.counts[bucket] as number)++;
    this.sumMs += durationMs;
  }
}
