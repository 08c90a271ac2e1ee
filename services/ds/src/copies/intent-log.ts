import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { FileId } from '@weft/cluster';
import { checkFormatVersion, errorCode, failpoint, ignore, SetupError, writeFileDurably } from '@weft/runtime';

const VERSION = 1;
/** File ids are given out in order, so a run of new files costs one flush. */
const FILES_A_BUCKET = 64;

interface Bucket {
  usedAtMs: number;
  /** Undefined once it is durable. */
  saving: Promise<void> | undefined;
}

/**
 * The files whose copies may differ. A file is noted durably before it is changed, and stays until the change is known
 * to be durable here and present everywhere. After any failure, the files in two servers' logs are all that those two
 * have to compare.
 */
export class IntentLog {
  private readonly buckets = new Map<number, Bucket>();
  /** The buckets that the next append takes. */
  private unsaved: { readonly numbers: number[]; readonly saved: Promise<void> } | undefined;
  private lastWrite: Promise<unknown> = Promise.resolve();

  private constructor(private readonly path: string) {}

  static async open(folder: string): Promise<IntentLog> {
    const log = new IntentLog(join(folder, 'intents'));
    const text = await readFile(log.path, 'utf8').catch((error) =>
      errorCode(error) === 'ENOENT' ? undefined : Promise.reject(error),
    );
    if (text === undefined) await log.rewrite();
    else log.load(text);
    return log;
  }

  has(file: FileId): boolean {
    return this.buckets.has(bucketOf(file));
  }

  /** Resolves when the file may be changed. Undefined when it may be now. */
  note(file: FileId): Promise<void> | undefined {
    const number = bucketOf(file);
    const known = this.buckets.get(number);
    if (known) {
      known.usedAtMs = performance.now();
      return known.saving;
    }
    const bucket: Bucket = { usedAtMs: performance.now(), saving: undefined };
    bucket.saving = this.append(number).then(
      () => {
        bucket.saving = undefined;
      },
      (error) => {
        this.buckets.delete(number);
        throw error;
      },
    );
    this.buckets.set(number, bucket);
    return bucket.saving;
  }

  /** Drops the files that were last changed before `horizonMs`, once `flush` has made each durable. */
  async forget(horizonMs: number, flush: (file: FileId) => Promise<void>): Promise<void> {
    const isOld = (bucket: Bucket | undefined): boolean =>
      bucket !== undefined && !bucket.saving && bucket.usedAtMs < horizonMs;
    const old = [...this.buckets.keys()].filter((number) => isOld(this.buckets.get(number)));
    if (old.length === 0) return;
    for (const number of old) {
      await Promise.all(
        Array.from({ length: FILES_A_BUCKET }, (_, i) => flush((number * FILES_A_BUCKET + i) as FileId)),
      );
      if (isOld(this.buckets.get(number))) this.buckets.delete(number);
    }
    failpoint('ds.intent.forget');
    await this.rewrite();
  }

  /** A crash can leave half a number at the end. Each is written after a line break, so the next is still whole. */
  private load(text: string): void {
    const [header = '', ...lines] = text.split('\n');
    const version = /^weft intents (\d+)$/.exec(header.replaceAll('\0', ''))?.[1];
    if (version === undefined)
      throw new SetupError(
        `${this.path} is damaged; empty the server's folder, and it is filled again from the other copies`,
      );
    checkFormatVersion(this.path, Number(version), VERSION);
    for (const line of lines) {
      const number = Number.parseInt(line, 10);
      if (number >= 0) this.buckets.set(number, { usedAtMs: performance.now(), saving: undefined });
    }
  }

  private append(number: number): Promise<void> {
    if (!this.unsaved) {
      const numbers: number[] = [];
      const saved = this.inTurn(async () => {
        this.unsaved = undefined;
        const file = await open(this.path, 'a');
        try {
          await file.appendFile(numbers.map((each) => `\n${each}`).join(''));
          failpoint('ds.intent.before');
          await file.datasync();
          failpoint('ds.intent.after');
        } finally {
          await file.close();
        }
      });
      this.unsaved = { numbers, saved };
    }
    this.unsaved.numbers.push(number);
    return this.unsaved.saved;
  }

  private rewrite(): Promise<void> {
    return this.inTurn(() =>
      writeFileDurably(this.path, [`weft intents ${VERSION}`, ...this.buckets.keys()].join('\n')),
    );
  }

  private inTurn(write: () => Promise<void>): Promise<void> {
    const turn = this.lastWrite.then(write);
    this.lastWrite = turn.catch(ignore);
    return turn;
  }
}

function bucketOf(file: FileId): number {
  return Math.floor(file / FILES_A_BUCKET);
}
