import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Coordinator } from '@weft/coordinator';
import { LmdbFile } from '@weft/lmdb-file';
import { SetupError } from '@weft/runtime';
import { type Bytes, bufferOfBytes, bytesOfBuffer, decode, encode, u53 } from '@weft/xdr';
import { decodeEntry, type Writes } from './batch.ts';

const FILE_NAME = 'metadata.mdb';
const APPLIED_KEY = '#applied';
const PAST_EVERY_KEY = Buffer.of(0xff);
const REPLAY_WRITES = 20_000;

/** This server's copy of the metadata, in LMDB: the journal as far as `applied`. */
export class Replica {
  applied: number;

  private constructor(
    private readonly folder: string,
    private readonly file: LmdbFile,
  ) {
    const stored = this.get(APPLIED_KEY);
    this.applied = stored ? decode(u53, stored) : 0;
  }

  static async open(folder: string): Promise<Replica> {
    const path = join(folder, FILE_NAME);
    if (!existsSync(path)) await LmdbFile.create(path, [appliedRow(0)]);
    return new Replica(folder, new LmdbFile(path));
  }

  get(key: Bytes): Buffer | undefined {
    return this.file.get(bufferOfBytes(key));
  }

  /** Up to `limit` records from `start` on, while their keys begin with `group`. */
  list(group: Bytes, start: Bytes, limit: number): { key: Bytes; value: Buffer }[] {
    const records: { key: Bytes; value: Buffer }[] = [];
    for (const row of this.file.rows(bufferOfBytes(start), PAST_EVERY_KEY, limit)) {
      const key = bytesOfBuffer(row.key);
      if (!key.startsWith(group)) break;
      records.push({ key, value: row.value });
    }
    return records;
  }

  /** Atomically and durably applies the journal up to `index`. After a failure it can be tried again. */
  async apply(index: number, writes: Writes): Promise<void> {
    const changes = Array.from(writes, ([key, value]) => ({
      key: bufferOfBytes(key),
      value: value === undefined ? value : bufferOfBytes(value),
    }));
    await this.file.commit([...changes, appliedRow(index)]);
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
    return this.file.close();
  }
}

function appliedRow(index: number): { key: Buffer; value: Buffer } {
  return { key: bufferOfBytes(APPLIED_KEY), value: encode(u53, index) };
}
