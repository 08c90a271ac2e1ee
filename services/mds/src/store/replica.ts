import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Coordinator } from '@weft/coordinator';
import { LmdbFile } from '@weft/lmdb-file';
import { errorMessage, failpoint, SetupError } from '@weft/runtime';
import { type Bytes, bufferOfBytes, decode, encode, u53 } from '@weft/xdr';
import { decodeEntry, type Writes } from './batch.ts';
import { type RawRecord, RecordView } from './record-view.ts';

const FILE_NAME = 'metadata.mdb';
const DRAFT_SUFFIX = '.snapshot';
const APPLIED_KEY = '#applied';
const REPLAY_WRITES = 20_000;
const STUCK_MS = 10_000;

export class DiskFault extends Error {}

/** This server's copy of the metadata, in LMDB: the journal as far as `applied`. */
export class Replica {
  applied = 0;
  /** How many writes in a row the disk has refused. */
  failures = 0;
  private writingSinceMs: number | undefined;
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

  /** Whether a write has neither succeeded nor failed for much longer than any should take. */
  get isStuck(): boolean {
    return this.writingSinceMs !== undefined && performance.now() - this.writingSinceMs > STUCK_MS;
  }

  get(key: Bytes): Buffer | undefined {
    return this.file.get(bufferOfBytes(key));
  }

  /** Up to `limit` records from `start` on, while their keys begin with `group`. */
  list(group: Bytes, start: Bytes, limit: number): RawRecord[] {
    return this.view.page(group, start, limit);
  }

  /** It shows each commit as soon as that is made. */
  get view(): RecordView {
    return new RecordView(this.file);
  }

  /** Runs `read` on the records as they are now, whatever is applied meanwhile. */
  frozen<T>(read: (view: RecordView) => Promise<T>): Promise<T> {
    return this.file.frozen((rows) => read(new RecordView(rows)));
  }

  /** Atomically and durably applies the journal up to `index`. After a `DiskFault` it can be tried again. */
  async apply(index: number, writes: Writes): Promise<void> {
    const changes = Array.from(writes, ([key, value]) => ({
      key: bufferOfBytes(key),
      value: value === undefined ? value : bufferOfBytes(value),
    }));
    const { file } = this;
    this.writingSinceMs = performance.now();
    try {
      await file.commit([...changes, appliedRow(index)]);
    } catch (error) {
      this.failures++;
      throw new DiskFault(errorMessage(error));
    } finally {
      this.writingSinceMs = undefined;
    }
    this.applied = index;
    this.failures = 0;
  }

  /** Replaces this copy with one that `fill` builds beside it. A failure or a crash leaves one or the other, whole. */
  async rebuild<T>(fill: (draft: Replica) => Promise<T>, { isDryRun = false } = {}): Promise<T> {
    const path = this.path + DRAFT_SUFFIX;
    try {
      await LmdbFile.create(path, [appliedRow(0)]);
      const draft = new Replica(path);
      const result = await fill(draft).finally(() => draft.close());
      if (isDryRun) return result;
      await this.close();
      failpoint('mds.snapshot.drafted');
      await LmdbFile.move(path, this.path).finally(() => this.reopen());
      failpoint('mds.snapshot.installed');
      this.failures = 0;
      return result;
    } finally {
      await LmdbFile.remove(path);
    }
  }

  /** Applies what the journal has beyond this copy. Throws `JournalTrimmed` when the journal starts too late for that. */
  async catchUp(coordinator: Coordinator): Promise<void> {
    const bounds = await coordinator.journalBounds();
    if (this.applied > bounds.last) {
      throw new SetupError(
        `${dirname(this.path)} has metadata that is newer than the journal; check --etcd, and if that has lost its data, use 'weft restore'`,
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
