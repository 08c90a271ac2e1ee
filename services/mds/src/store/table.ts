import type { Bytes, Codec } from '@weft/xdr';

/** One kind of record. All tables share one ordered key space, in which each has a first byte of its own. */
export interface Table<Key, Value> {
  keyOf(key: Key): Bytes;
  readonly codec: Codec<Value>;
  /** Whether decoded records are worth keeping in memory. */
  readonly isCached?: boolean;
}

/** A table whose records can be listed in key order. */
export interface ListedTable<Key, Value> extends Table<Key, Value> {
  /** What the keys that are listed together with `key` start with. */
  groupOf(key: Key): Bytes;
  parse(key: Bytes): Key;
}

/** Eight bytes, most significant first, so that keys sort as their numbers do. */
export function numberKey(value: number): Bytes {
  const high = Math.floor(value / 2 ** 32);
  const low = value >>> 0;
  // biome-ignore format: a row for each word
  return String.fromCharCode(
    high >>> 24, (high >>> 16) & 255, (high >>> 8) & 255, high & 255,
    low >>> 24, (low >>> 16) & 255, (low >>> 8) & 255, low & 255,
  );
}

export function numberAt(key: Bytes, start: number): number {
  let value = 0;
  for (let i = start; i < start + 8; i++) value = value * 256 + key.charCodeAt(i);
  return value;
}

/** A table keyed by one number. */
export function numberedTable<Key extends number, Value>(letter: string, codec: Codec<Value>): ListedTable<Key, Value> {
  return {
    codec,
    keyOf: (key) => letter + numberKey(key),
    groupOf: () => letter,
    parse: (key) => numberAt(key, 1) as Key,
  };
}
