import { appendFileSync, statSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errorMessage, syncDirectory } from '@weft/runtime';
import { open, type RootDatabase, type Transaction } from 'lmdb';

const LOCK_FILE_BYTES = 16 * 1024;

const lockFileOf = (path: string): string => `${path}-lock`;

export interface Row {
  readonly key: Buffer;
  readonly value: Buffer;
}

/** A row to write, or without a value a row to delete. */
export interface Change {
  readonly key: Buffer;
  readonly value?: Buffer;
}

export interface Rows {
  get(key: Buffer): Buffer | undefined;
  rows(start: Buffer, end: Buffer, limit?: number): Iterable<Row>;
}

/** An LMDB file of binary rows, and all that has to be known about the lmdb package. Commit one batch at a time. */
export class LmdbFile implements Rows {
  private readonly db: RootDatabase<Buffer, Buffer>;
  private readonly readers = new Set<() => void>();

  constructor(path: string) {
    // LMDB would make a sparse lock file and map it, which on a full disk ends the process with SIGBUS.
    const lockBytes = statSync(lockFileOf(path), { throwIfNoEntry: false })?.size ?? 0;
    if (lockBytes < LOCK_FILE_BYTES) appendFileSync(lockFileOf(path), Buffer.alloc(LOCK_FILE_BYTES - lockBytes));
    const options = {
      path,
      noSubdir: true,
      encoding: 'binary',
      keyEncoding: 'binary',
      // With this, a commit would resolve and be read before it is durable.
      overlappingSync: false,
      // With this, a failed commit would reject a promise of lmdb's own, which nobody can handle.
      eventTurnBatching: false,
      txnStartThreshold: 1,
    } as const;
    this.db = open(options);
  }

  /** The file appears with its first rows or not at all: one that a crash left half made could never be opened. */
  static async create(path: string, rows: readonly Row[]): Promise<void> {
    const draft = `${path}.new`;
    await LmdbFile.remove(draft);
    const file = new LmdbFile(draft);
    await file.commit(rows).finally(() => file.close());
    await LmdbFile.move(draft, path);
  }

  /** Atomically and durably puts one file in the place of another. Neither may be open. */
  static async move(from: string, to: string): Promise<void> {
    // A lock file that nobody holds is set up afresh, so a crash between the two does no harm.
    await rename(lockFileOf(from), lockFileOf(to));
    await rename(from, to);
    await syncDirectory(dirname(to));
  }

  static async remove(path: string): Promise<void> {
    for (const each of [path, lockFileOf(path)]) await rm(each, { force: true });
  }

  get(key: Buffer): Buffer | undefined {
    return this.db.getBinary(key);
  }

  /** The rows from `start` up to but not including `end`. */
  rows(start: Buffer, end: Buffer, limit?: number): Iterable<Row> {
    return this.db.getRange({ start, end, limit });
  }

  /** Runs `read` on the rows as they are now. Meanwhile LMDB cannot reuse the pages that commits free. */
  async frozen<T>(read: (rows: Rows) => Promise<T>): Promise<T> {
    const transaction = this.db.useReadTransaction();
    const release = (): void => {
      if (this.readers.delete(release)) transaction.done();
    };
    this.readers.add(release);
    const pinned = (): { transaction: Transaction } => {
      if (!this.readers.has(release)) throw new Error('the file was closed');
      return { transaction };
    };
    const rows: Rows = {
      get: (key) => this.db.get(key, pinned()),
      rows: (start, end, limit) => this.db.getRange({ start, end, limit, ...pinned() }),
    };
    return read(rows).finally(release);
  }

  lastKey(above: Buffer, upTo: Buffer): Buffer | undefined {
    const [key] = this.db.getKeys({ start: upTo, end: above, reverse: true, limit: 1 });
    return key;
  }

  /** Atomic and durable. Unlike `transaction`, `batch` runs on the write thread without calling back into JavaScript. */
  async commit(changes: readonly Change[]): Promise<void> {
    const batch = this.db.batch(() => {
      for (const { key, value } of changes) void (value ? this.db.put(key, value) : this.db.remove(key));
    });
    // lmdb starts its thread at the next turn of the event loop, or at once when a second batch joins the commit.
    const starter = this.db.batch(() => {});
    try {
      await Promise.all([batch, starter]);
      this.db.resetReadTxn();
    } catch (error) {
      // The cause comes as a second rejected promise, which has to be handled too.
      const cause = await (error as { commitError?: Promise<never> }).commitError?.catch((reason: unknown) => reason);
      throw new Error(errorMessage(cause ?? error));
    }
  }

  close(): Promise<void> {
    for (const release of this.readers) release();
    return this.db.close();
  }
}
