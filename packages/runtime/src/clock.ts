export const NANOSECONDS_PER_MS = 1_000_000n;

let lastReading = 0n;

/** Nanoseconds since 1970, to the millisecond. Readings within one millisecond still differ and rise. */
export function wallClockNs(): bigint {
  const now = BigInt(Date.now()) * NANOSECONDS_PER_MS;
  lastReading = now <= lastReading && lastReading - now < NANOSECONDS_PER_MS ? lastReading + 1n : now;
  return lastReading;
}

export function maxOf(a: bigint, b: bigint): bigint {
  return a > b ? a : b;
}

export function minOf(a: bigint, b: bigint): bigint {
  return a < b ? a : b;
}
