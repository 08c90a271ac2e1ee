/**
 * The durable part of the embedded coordinator. It is one B-tree, so that an append dirties as few pages as it can.
 *
 *   'j' index                                  a journal entry
 *   'k' key                                    a revision, then the caller's value
 *   'm' format | epoch | revision | trimmed    a number
 *
 * Numbers are 64 bits, big-endian. The last index is that of the last 'j' row, or else `trimmed`.
 */
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { type Change, LmdbFile, type Row } from '@weft/lmdb-file';
import {
  Condition,
  checkFormatVersion,
  errorMessage,
  KeyedMutex,
  makeDirectoryDurably,
  SetupError,
} from '@weft/runtime';
import { closedError } from '../activities.ts';
import {
  CoordinatorUnavailable,
  type Entry,
  type JournalBounds,
  type JournalEntry,
  type Origin,
} from '../coordinator.ts';

const FILE_NAME = 'coordinator.mdb';
const FORMAT_VERSION = 1;
const NUMBER_BYTES = 8;
const PAGE_BYTES = 1024 * 1024;
const PAGE_ENTRIES = 1024;

type Counter = 'format' | 'epoch' | 'revision' | 'trimmed';

const JOURNAL_TAG = Buffer.from('j');
const ENTRY_TAG = Buffer.from('k');
const ENTRIES_END = Buffer.from('l');

const journalKey = (index: number): Buffer => Buffer.concat([JOURNAL_TAG, encodeNumber(index)]);
const entryKey = (key: string): Buffer => Buffer.concat([ENTRY_TAG, Buffer.from(key)]);
const counterKey = (name: Counter): Buffer => Buffer.from(`m${name}`);
const setCounter = (name: Counter, value: number): Row => ({ key: counterKey(name), value: encodeNumber(value) });

function encodeNumber(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(NUMBER_BYTES);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

function decodeNumber(bytes: Buffer, offset = 0): number {
  return Number(bytes.readBigUInt64BE(offset));
}

function entryRow(key: string, revision: number, value: Buffer | undefined): Change {
  return { key: entryKey(key), value: value && Buffer.concat([encodeNumber(revision), value]) };
}

function readCounter(file: LmdbFile, name: Counter): number {
  const bytes = file.get(counterKey(name));
  return bytes ? decodeNumber(bytes) : 0;
}

/** The fields mirror what is durable and can be read at any time. Call the other methods inside `exclusively`. */
export class Store {
  entries = new Map<string, Entry>();
  bounds: JournalBounds = { trimmed: 0, last: 0 };
  epoch = 0;
  /** Is told whenever `entries` may have changed. */
  readonly changes = new Condition();
  private revision = 0;
  private file: LmdbFile | undefined;
  private isClosed = false;
  private readonly mutex = new KeyedMutex<Store>();

  private constructor(private readonly path: string) {}

  static async open(folder: string): Promise<Store> {
    const store = new Store(join(folder, FILE_NAME));
    try {
      await makeDirectoryDurably(folder);
      const isNew = !statSync(store.path, { throwIfNoEntry: false });
      if (isNew) await LmdbFile.create(store.path, [setCounter('format', FORMAT_VERSION)]);
      store.openFile();
      return store;
    } catch (error) {
      if (error instanceof SetupError) throw error;
      throw new SetupError(
        `cannot open ${store.path} (${errorMessage(error)}); mend that, or give --data another folder`,
      );
    }
  }

  /** Runs `task` with no other in progress, so that what it has checked still holds when it commits. */
  exclusively<T>(task: () => Promise<T> | T): Promise<T> {
    return this.mutex.run(this, async () => {
      this.usableFile();
      return task();
    });
  }

  /** May be called at any time. A revision is used up durably by the next write of an entry or of the epoch. */
  nextRevision(): number {
    return ++this.revision;
  }

  async writeEntry(key: string, value: Buffer | undefined): Promise<void> {
    const revision = this.nextRevision();
    const entry = value && { key, value: Buffer.from(value), revision };
    await this.commit([entryRow(key, revision, value), setCounter('revision', revision)]);
    if (entry) this.entries.set(key, entry);
    else this.entries.delete(key);
    this.changes.changed();
  }

  /** Returns the revision of the write. */
  async writeEpoch(epoch: number): Promise<number> {
    const revision = this.nextRevision();
    await this.commit([setCounter('epoch', epoch), setCounter('revision', revision)]);
    this.epoch = epoch;
    return revision;
  }

  async seed({ epoch, journalIndex, keys }: Origin): Promise<void> {
    const revision = this.nextRevision();
    const rows = Array.from(keys, ([key, value]) => entryRow(key, revision, value));
    const counters = [
      setCounter('epoch', epoch),
      setCounter('trimmed', journalIndex),
      setCounter('revision', revision),
    ];
    await this.commit([...rows, ...counters]);
    this.load(this.usableFile());
  }

  async append(entry: Buffer): Promise<void> {
    const last = this.bounds.last + 1;
    await this.commit([{ key: journalKey(last), value: entry }]);
    this.bounds = { ...this.bounds, last };
  }

  async trim(trimmed: number): Promise<void> {
    const changes: Change[] = [setCounter('trimmed', trimmed)];
    for (let index = this.bounds.trimmed + 1; index <= trimmed; index++) changes.push({ key: journalKey(index) });
    await this.commit(changes);
    this.bounds = { ...this.bounds, trimmed };
  }

  journalEntry(index: number): Buffer | undefined {
    return this.usableFile().get(journalKey(index));
  }

  /** The first few entries above `after`. A reader that kept a cursor instead would keep LMDB from reusing pages. */
  journalPage(after: number, last: number): JournalEntry[] {
    const page: JournalEntry[] = [];
    let bytes = 0;
    for (let index = after + 1; index <= last && bytes < PAGE_BYTES && page.length < PAGE_ENTRIES; index++) {
      const entry = this.journalEntry(index);
      if (!entry) throw new Error(`journal entry ${index} is missing from ${this.path}`);
      page.push({ index, entry });
      bytes += entry.length;
    }
    return page;
  }

  /** Waits for the tasks that are queued. */
  close(): Promise<void> {
    return this.mutex.run(this, () => {
      this.isClosed = true;
      return this.closeFile();
    });
  }

  private async commit(changes: readonly Change[]): Promise<void> {
    const file = this.usableFile();
    try {
      await file.commit(changes);
    } catch (error) {
      // After some failures LMDB refuses all further work, and only the file knows whether the commit landed.
      // So the next task starts from a fresh open.
      await this.closeFile();
      throw this.unavailable(error);
    }
  }

  private usableFile(): LmdbFile {
    if (this.isClosed) throw closedError();
    try {
      return this.file ?? this.openFile();
    } catch (error) {
      throw this.unavailable(error);
    }
  }

  private openFile(): LmdbFile {
    const file = new LmdbFile(this.path);
    try {
      this.load(file);
    } catch (error) {
      void file.close();
      throw error;
    }
    this.file = file;
    return file;
  }

  private load(file: LmdbFile): void {
    const format = readCounter(file, 'format');
    if (format === 0) throw new Error('it was emptied, or Weft did not make it');
    checkFormatVersion(this.path, format, FORMAT_VERSION);
    const entries = new Map<string, Entry>();
    for (const row of file.rows(ENTRY_TAG, ENTRIES_END)) {
      const key = row.key.toString('utf8', ENTRY_TAG.length);
      entries.set(key, { key, value: row.value.subarray(NUMBER_BYTES), revision: decodeNumber(row.value) });
    }
    const trimmed = readCounter(file, 'trimmed');
    const lastKey = file.lastKey(journalKey(0), journalKey(Number.MAX_SAFE_INTEGER));
    this.entries = entries;
    this.bounds = { trimmed, last: lastKey ? decodeNumber(lastKey, JOURNAL_TAG.length) : trimmed };
    this.epoch = readCounter(file, 'epoch');
    this.revision = Math.max(this.revision, readCounter(file, 'revision'));
    this.changes.changed();
  }

  private async closeFile(): Promise<void> {
    const { file } = this;
    this.file = undefined;
    await file?.close();
  }

  private unavailable(cause: unknown): CoordinatorUnavailable {
    return new CoordinatorUnavailable(`cannot write ${this.path}: ${errorMessage(cause)}`, { cause });
  }
}
