import { join } from 'node:path';
import type { Coordinator } from '@weft/coordinator';
import { SetupError, syncDirectory } from '@weft/runtime';
import { type Bytes, bufferOfBytes, decode, encode, u53 } from '@weft/xdr';
import { open, type RootDatabase } from 'lmdb';
import { decodeEntry, type Writes } from './batch.ts';

const APPLIED_KEY = '#applied';
const REPLAY_WRITES = 20_000;

/** Keys are `Bytes`, and go into LMDB as they are. */
const keyEncoder = {
  writeKey(key: Bytes, target: Buffer, start: number): number {
    for (let i = 0; i < key.length; i++) target[start + i] = key.charCodeAt(i);
    return start + key.length;
  },
  readKey: (source: Buffer, start: number, end: number): Bytes => source.toString('latin1', start, end),
};

/** This server's copy of the metadata, in LMDB: the journal as far as `applied`. */
export class Replica {
  applied: number;

  private constructor(
    private readonly folder: string,
    private readonly database: RootDatabase<Buffer, Bytes>,
  ) {
    const stored = this.get(APPLIED_KEY);
    this.applied = stored ? decode(u53, stored) : 0;
  }

  static async open(folder: string): Promise<Replica> {
    // A commit must be durable when it is reported, because the journal is then trimmed.
    const options = { encoding: 'binary', keyEncoder, overlappingSync: false } as const;
    const replica = new Replica(folder, open({ path: join(folder, 'metadata.mdb'), ...options }));
    await syncDirectory(folder);
    return replica;
  }

  /** The buffer is good until the next call. */
  get(key: Bytes): Buffer | undefined {
    const value = this.database.getBinaryFast(key);
    return value?.subarray(0, value.length);
  }

  /** Up to `limit` records from `start` on, while their keys begin with `group`. */
  list(group: Bytes, start: Bytes, limit: number): { key: Bytes; value: Buffer }[] {
    const records: { key: Bytes; value: Buffer }[] = [];
    for (const record of this.database.getRange({ start, limit })) {
      if (!record.key.startsWith(group)) break;
      records.push(record);
    }
    return records;
  }

  /** Atomically and durably applies the journal up to `index`. */
  async apply(index: number, writes: Writes): Promise<void> {
    await this.database.batch(() => {
      for (const [key, value] of writes) {
        if (value === undefined) void this.database.remove(key);
        else void this.database.put(key, bufferOfBytes(value));
      }
      void this.database.put(APPLIED_KEY, encode(u53, index));
    });
    this.database.resetReadTxn();
    this.applied = index;
  }

  /** Refuses a journal that this copy cannot follow. */
  async requireContinuity(coordinator: Coordinator): Promise<void> {
    const { trimmed, last } = await coordinator.journalBounds();
    if (this.applied < trimmed) {
      throw new SetupError(
        `${this.folder} lacks metadata that the journal no longer has; start the metadata server on the cluster's own --data folder`,
      );
    }
    if (this.applied > last) {
      throw new SetupError(
        `${this.folder} has metadata that is newer than the journal; check --etcd, which may have lost its data`,
      );
    }
  }

  /** Applies what the journal has beyond this copy. */
  async catchUp(coordinator: Coordinator): Promise<void> {
    await this.requireContinuity(coordinator);
    let writes: Writes = new Map();
    let last = this.applied;
    for await (const { index, entry } of coordinator.readJournal(this.applied)) {
      for (const { key, value } of decodeEntry(entry).writes) writes.set(key, value);
      last = index;
      if (writes.size < REPLAY_WRITES) continue;
      await this.apply(last, writes);
      writes = new Map();
    }
    if (last > this.applied) await this.apply(last, writes);
  }

  close(): Promise<void> {
    return this.database.close();
  }
}
