import type { NfsClient } from './messages.ts';

export function bytesOf(traffic: NfsClient['direct']): number {
  return Number(traffic?.readBytes ?? 0) + Number(traffic?.writtenBytes ?? 0);
}

/** The share of a client's bytes that went straight to data servers. Undefined until it has moved any. */
export function bypassShare({ direct, throughMds }: NfsClient): number | undefined {
  const total = bytesOf(direct) + bytesOf(throughMds);
  return total === 0 ? undefined : bytesOf(direct) / total;
}
