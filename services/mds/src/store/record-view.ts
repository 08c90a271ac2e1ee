import { setImmediate } from 'node:timers/promises';
import type { Rows } from '@weft/lmdb-file';
import { type Bytes, bufferOfBytes, bytesOfBuffer, decode } from '@weft/xdr';
import type { ListedTable, Table } from './table.ts';
import type { ListedRecords } from './transaction.ts';

const PAST_EVERY_KEY = Buffer.of(0xff);
/** A page is read on the event loop, so it is kept to a few milliseconds' work. */
const PAGE_RECORDS = 256;

export interface RawRecord {
  readonly key: Bytes;
  readonly value: Buffer;
}

/** Reads records straight from LMDB, with no cache and no overlay. */
export class RecordView implements ListedRecords {
  constructor(private readonly rows: Rows) {}

  get<Key, Value>(table: Table<Key, Value>, key: Key): Value | undefined {
    const stored = this.rows.get(bufferOfBytes(table.keyOf(key)));
    return stored && decode(table.codec, stored);
  }

  list<Key, Value>(table: ListedTable<Key, Value>, from: Key, limit: number): [Key, Value][] {
    return this.page(table.groupOf(from), table.keyOf(from), limit).map(({ key, value }) => [
      table.parse(key),
      decode(table.codec, value),
    ]);
  }

  /** Up to `limit` records from `start` on, while their keys begin with `group`. */
  page(group: Bytes, start: Bytes, limit: number): RawRecord[] {
    const records: RawRecord[] = [];
    for (const row of this.rows.rows(bufferOfBytes(start), PAST_EVERY_KEY, limit)) {
      const key = bytesOfBuffer(row.key);
      if (!key.startsWith(group)) break;
      records.push({ key, value: row.value });
    }
    return records;
  }

  /** Every record whose key begins with `group`. Other work gets a turn between pages. */
  async *pages(group: Bytes): AsyncGenerator<RawRecord[]> {
    for (let start = group; ; await setImmediate()) {
      const records = this.page(group, start, PAGE_RECORDS);
      const last = records.at(-1);
      if (!last) return;
      yield records;
      start = `${last.key}\0`;
    }
  }
}
