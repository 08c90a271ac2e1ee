import { constants } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { FileId, SlotId } from '@weft/cluster';
import { errorCode, makeDirectoryDurably, SetupError, syncDirectory } from '@weft/runtime';
import { Component, type GuardFlush } from './component.ts';
import { close, fstat, open } from './descriptors.ts';
import { GroupSync } from './group-sync.ts';

/** The layout on disk: `slots/<slot>/<file id in hex>`. */
export class SlotFolders {
  private readonly flushes = new Map<SlotId, GroupSync>();

  constructor(
    private readonly root: string,
    private readonly guard: GuardFlush,
  ) {}

  pathOf(slot: SlotId, file: FileId): string {
    return join(this.folderOf(slot), file.toString(16));
  }

  make(slot: SlotId): Promise<void> {
    return makeDirectoryDurably(this.folderOf(slot));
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
      flush = new GroupSync(this.guard(() => syncDirectory(this.folderOf(slot))));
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
    if (fd === undefined) return undefined;
    try {
      return new Component(fd, (await fstat(fd)).size, undefined, this.guard);
    } catch (error) {
      await close(fd);
      throw error;
    }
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
    return new Component(fd, 0, names, this.guard);
  }

  private folderOf(slot: SlotId): string {
    return join(this.root, 'slots', String(slot));
  }
}
