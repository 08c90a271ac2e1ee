import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Coordinator } from '@weft/coordinator';
import { LmdbFile } from '@weft/lmdb-file';
import { errorMessage, failpoint, SetupError } from '@weft/runtime';
import { type Bytes, bufferOfBytes, bytesOfBuffer, decode, encode, u53 } from '@weft/xdr';
import { decodeEntry, type Writes } from './batch.ts';

const FILE_NAME = 'metadata.mdb';
const DRAFT_SUFFIX = '.snapshot';
const APPLIED_KEY = '#applied';
const PAST_EVERY_KEY = Buffer.of(0xff);
const REPLAY_WRITES = 20_000;

export class DiskFault extends Error {}

/** This server's copy of the metadata, in LMDB: the journal as far as `applied`. */
export class Replica {
  applied = 0;
  /** How many writes in a row the disk has refused. */
  failures = 0;
  private openFile: LmdbFile | undefined;

  private constructor(readonly path: string) {
    this.reopen();
  }

  static async open(folder: string): Promise<Replica> {
    const path = join(folder, FILE_NAME);
    await LmdbFile.remove(path + DRAFT_SUFFIX);
    if (!existsSync(path)) await LmdbFile.create(path, [appliedRow(0)]);
    return new Replica(path);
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

  /** Atomically and durably applies the journal up to `index`. After a `DiskFault` it can be tried again. */
  async apply(index: number, writes: Writes): Promise<void> {
    const changes = Array.from(writes, ([key, value]) => ({
      key: bufferOfBytes(key),
      value: value === undefined ? value : bufferOfBytes(value),
    }));
    await this.file.commit([...changes, appliedRow(index)]).catch((error) => {
      this.failures++;
      throw new DiskFault(errorMessage(error));
    });
    this.applied = index;
    this.failures = 0;
  }

  /** Replaces this copy with one that `fill` builds beside it. A failure or a crash leaves one or the other, whole. */
  async rebuild(fill: (draft: Replica) => Promise<void>): Promise<void> {
    const path = this.path + DRAFT_SUFFIX;
    try {
      await LmdbFile.create(path, [appliedRow(0)]);
      const draft = new Replica(path);
      await fill(draft).finally(() => draft.close());
      await this.close();
      failpoint('mds.snapshot.drafted');
      await LmdbFile.move(path, this.path).finally(() => this.reopen());
      failpoint('mds.snapshot.installed');
      this.failures = 0;
    } finally {
      await LmdbFile.remove(path);
    }
  }

  /** Applies what the journal has beyond this copy. Throws `JournalTrimmed` when the journal starts too late for that. */
  async catchUp(coordinator: Coordinator): Promise<void> {
    const bounds = await coordinator.journalBounds();
    if (this.applied > bounds.last) {
      throw new SetupError(
        `${dirname(this.path)} has metadata that is newer than the journal; check --etcd, which may have lost its data`,
      );
    }
    if (this.applied === bounds.last) return;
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

  async close(): Promise<void> {
    const { openFile } = this;
    this.openFile = undefined;
    await openFile?.close();
  }

  private get file(): LmdbFile {
    if (!this.openFile) throw new Error('the replica is closed');
    return this.openFile;
  }

  private reopen(): void {
    this.openFile = new LmdbFile(this.path);
    const stored = this.get(APPLIED_KEY);
    this.applied = stored ? decode(u53, stored) : 0;
  }
}

function appliedRow(index: number): { key: Buffer; value: Buffer } {
  return { key: bufferOfBytes(APPLIED_KEY), value: encode(u53, index) };
}
