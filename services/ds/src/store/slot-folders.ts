import { randomUUID } from 'node:crypto';
import { constants } from 'node:fs';
import { mkdir, readdir, rename, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { FileId, SlotId } from '@weft/cluster';
import { errorCode, lengthOf, makeDirectoryDurably, SetupError, syncDirectory } from '@weft/runtime';
import { Component, type GuardFlush } from './component.ts';
import { open, openCached } from './descriptors.ts';
import { GroupSync } from './group-sync.ts';

/** The layout on disk: `slots/<slot>/<file id in hex>`. */
export class SlotFolders {
  private readonly flushes = new Map<SlotId, GroupSync>();
  private readonly removed = new Set<SlotId>();

  constructor(
    private readonly root: string,
    private readonly guard: GuardFlush,
  ) {}

  pathOf(slot: SlotId, file: FileId): string {
    return `${this.folderOf(slot)}/${file.toString(16)}`;
  }

  async make(slot: SlotId): Promise<void> {
    await makeDirectoryDurably(this.folderOf(slot));
    this.removed.delete(slot);
  }

  /** The slots that have a folder. */
  async present(): Promise<SlotId[]> {
    await mkdir(join(this.root, 'slots'), { recursive: true, mode: 0o700 });
    return (await readdir(join(this.root, 'slots')))
      .filter((name) => /^\d+$/.test(name))
      .map((name) => Number(name) as SlotId);
  }

  /** The files that have a component in the slot, in rising order. */
  async filesIn(slot: SlotId): Promise<FileId[]> {
    const names = (await readdir(this.folderOf(slot))).filter((name) => /^[0-9a-f]+$/.test(name));
    return Array.from(Float64Array.from(names, (name) => Number.parseInt(name, 16)).sort()) as FileId[];
  }

  /** Takes the folder out of use at once. Its space comes back with `emptyTrash`. */
  async moveToTrash(slot: SlotId): Promise<void> {
    await mkdir(this.trash, { recursive: true, mode: 0o700 });
    this.removed.add(slot);
    await rename(this.folderOf(slot), join(this.trash, `${slot}-${randomUUID()}`));
  }

  /** One file at a time, so that the thread pool stays free for I/O. */
  async emptyTrash(): Promise<void> {
    for (const folder of await readdir(this.trash).catch(() => [])) {
      const path = join(this.trash, folder);
      for (const name of await readdir(path)) await rm(join(path, name), { force: true });
      await rm(path, { recursive: true, force: true });
    }
  }

  /** A missing component is a hole, but only in a folder that is there. */
  async requireFolder(slot: SlotId): Promise<void> {
    await stat(this.folderOf(slot)).catch((error) => {
      if (errorCode(error) !== 'ENOENT') throw error;
      throw new SetupError(`${this.folderOf(slot)} is missing, and it held file data; restore it or mount its disk`);
    });
  }

  /** The flush that makes the folder's names durable. */
  namesOf(slot: SlotId): GroupSync {
    let flush = this.flushes.get(slot);
    if (!flush) {
      // A flush that is still queued when its slot moves away finds no folder, and has lost nothing.
      const syncNames = (): Promise<void> =>
        syncDirectory(this.folderOf(slot)).catch((error) => {
          if (errorCode(error) !== 'ENOENT' || !this.removed.has(slot)) throw error;
        });
      flush = new GroupSync(this.guard(syncNames));
      this.flushes.set(slot, flush);
    }
    return flush;
  }

  /** Runs `access` on a component's path. Undefined when there is no such component. */
  async ifPresent<T>(slot: SlotId, file: FileId, access: (path: string) => Promise<T>): Promise<T | undefined> {
    try {
      return await access(this.pathOf(slot, file));
    } catch (error) {
      if (errorCode(error) !== 'ENOENT') throw error;
      await this.requireFolder(slot);
      return undefined;
    }
  }

  async openExisting(slot: SlotId, file: FileId): Promise<Component | undefined> {
    const fd = await this.ifPresent(slot, file, (path) => open(path, constants.O_RDWR));
    return this.existing(slot, file, fd);
  }

  /** Undefined also for a component that it would take the disk to find. */
  openAtOnce(slot: SlotId, file: FileId): Component | undefined {
    return this.existing(slot, file, openCached(this.pathOf(slot, file), constants.O_RDWR));
  }

  async openOrCreate(slot: SlotId, file: FileId): Promise<Component | undefined> {
    let fd: number;
    try {
      fd = await open(this.pathOf(slot, file), constants.O_RDWR | constants.O_CREAT | constants.O_EXCL, 0o600);
    } catch (error) {
      if (errorCode(error) === 'EEXIST') return this.openExisting(slot, file);
      throw error;
    }
    const names = this.namesOf(slot);
    names.changed();
    return new Component(this.pathOf(slot, file), fd, 0, names, this.guard);
  }

  private existing(slot: SlotId, file: FileId, fd: number | undefined): Component | undefined {
    return fd === undefined
      ? undefined
      : new Component(this.pathOf(slot, file), fd, lengthOf(fd), undefined, this.guard);
  }

  private get trash(): string {
    return join(this.root, 'trash');
  }

  private folderOf(slot: SlotId): string {
    return `${this.root}/slots/${slot}`;
  }
}
