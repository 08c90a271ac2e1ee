import fs, { closeSync, constants, openSync } from 'node:fs';
import { mkdir, open, readFile, rename } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { errorCode, errorMessage, SetupError } from './errors.ts';
import { openCached, tryLockFile } from './syscalls.ts';
import { sleep } from './waiting.ts';

/** How long a process that was just killed may take to let go of its folder. */
const CLAIM_PATIENCE_MS = 1500;
const IDENTITY_FILE = 'identity.json';

const [openDescriptor, syncDescriptor] = [promisify(fs.open), promisify(fs.fsync)];

export async function syncDirectory(path: string): Promise<void> {
  // With the path in the kernel's cache, this takes one trip to the thread pool and not three.
  const fd = openCached(path, constants.O_RDONLY) ?? (await openDescriptor(path, 'r'));
  await syncDescriptor(fd).finally(() => closeSync(fd));
}

/** Makes a directory and its missing parents, so that they survive a power cut. */
export async function makeDirectoryDurably(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  if (first === undefined) return;
  for (let made = resolve(path); made !== dirname(resolve(first)); made = dirname(made)) {
    await syncDirectory(dirname(made));
  }
}

/** Replaces a file atomically and durably. Only its owner can read it. */
export async function writeFileDurably(path: string, content: string): Promise<void> {
  const file = await open(`${path}.new`, 'w', 0o600);
  try {
    await file.writeFile(content);
    await file.sync();
  } finally {
    await file.close();
  }
  await rename(`${path}.new`, path);
  await syncDirectory(dirname(path));
}

/** Every stored format carries a version. This is how a newer one is refused. */
export function checkFormatVersion(what: string, found: number, supported: number): void {
  if (found <= supported) return;
  throw new SetupError(`${what} has format ${found}, and this Weft reads up to ${supported}; run a newer Weft`);
}

/** What kind of folder a service keeps, and the newest format of it that this build reads. */
export interface FolderFormat {
  readonly role: string;
  readonly version: number;
}

/** A service's folder. One process holds it at a time, and `identity.json` in it says whose it is. */
export class DataFolder<Identity extends object> {
  private constructor(
    readonly path: string,
    private readonly format: FolderFormat,
    private readonly lock: number,
  ) {}

  static async claim<Identity extends object>(folder: string, format: FolderFormat): Promise<DataFolder<Identity>> {
    const path = resolve(folder);
    let lock: number;
    try {
      await makeDirectoryDurably(path);
      lock = openSync(join(path, 'lock'), 'a', 0o600);
    } catch (error) {
      throw new SetupError(`cannot use the folder ${path} (${errorMessage(error)}); give --data a writable folder`);
    }
    const deadline = performance.now() + CLAIM_PATIENCE_MS;
    while (!tryLockFile(lock)) {
      if (performance.now() > deadline) {
        closeSync(lock);
        throw new SetupError(`${path} is in use by another Weft process; stop that one, or give --data another folder`);
      }
      await sleep(50);
    }
    return new DataFolder(path, format, lock);
  }

  /** Undefined for a folder that no service has used yet. */
  async readIdentity(): Promise<Identity | undefined> {
    const file = join(this.path, IDENTITY_FILE);
    let stored: FolderFormat & Identity;
    try {
      stored = JSON.parse(await readFile(file, 'utf8'));
      if (typeof stored?.role !== 'string' || !Number.isInteger(stored.version)) throw new Error('no role or version');
    } catch (error) {
      if (errorCode(error) === 'ENOENT') return undefined;
      throw new SetupError(`cannot read ${file} (${errorMessage(error)}); restore it, or give --data another folder`);
    }
    if (stored.role !== this.format.role) {
      throw new SetupError(
        `${this.path} belongs to 'weft ${stored.role}', not 'weft ${this.format.role}'; give --data another folder`,
      );
    }
    checkFormatVersion(this.path, stored.version, this.format.version);
    return stored;
  }

  async writeIdentity(identity: Identity): Promise<void> {
    const content = JSON.stringify({ ...this.format, ...identity, version: this.format.version });
    await writeFileDurably(join(this.path, IDENTITY_FILE), `${content}\n`);
  }

  release(): void {
    closeSync(this.lock);
  }
}
