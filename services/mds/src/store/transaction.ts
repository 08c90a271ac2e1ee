import { type Bytes, encodeToBytes } from '@weft/xdr';
import type { Event } from './schema.ts';
import type { ListedTable, Table } from './table.ts';

export interface Records {
  get<Key, Value>(table: Table<Key, Value>, key: Key): Value | undefined;
}

export interface ListedRecords extends Records {
  /** Up to `limit` records of `from`'s group, in key order, starting at `from`. */
  list<Key, Value>(table: ListedTable<Key, Value>, from: Key, limit: number): [Key, Value][];
}

/** A record in both its forms. Both are undefined for a deletion. */
export interface Change {
  readonly value: unknown;
  readonly encoded: Bytes | undefined;
  readonly isCached: boolean;
}

const DELETION: Change = { value: undefined, encoded: undefined, isCached: false };

/** Changes that take effect together or not at all. It reads its own writes. */
export class Transaction implements Records {
  readonly changes = new Map<Bytes, Change>();
  /** What the changes mean, if they mean anything to a user. */
  event: Event | undefined;

  constructor(private readonly base: Records) {}

  get<Key, Value>(table: Table<Key, Value>, key: Key): Value | undefined {
    const change = this.changes.size > 0 ? this.changes.get(table.keyOf(key)) : undefined;
    return change ? (change.value as Value | undefined) : this.base.get(table, key);
  }

  put<Key, Value>(table: Table<Key, Value>, key: Key, value: Value): void {
    const change = { value, encoded: encodeToBytes(table.codec, value), isCached: table.isCached === true };
    this.changes.set(table.keyOf(key), change);
  }

  delete<Key>(table: Table<Key, unknown>, key: Key): void {
    this.changes.set(table.keyOf(key), DELETION);
  }
}
