import { stat, unlink, utimes } from 'node:fs/promises';
import { type ComponentEdit, type FileId, type Location, type SlotId, wholeBlocks } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import {
  type Advice,
  defined,
  type Eventually,
  errorMessage,
  failpoint,
  SetupError,
  syncFileSystem,
} from '@weft/runtime';
import type { Component, Survey } from './component.ts';
import { ComponentCache } from './component-cache.ts';
import type { Span } from './component-space.ts';
import { close, open } from './descriptors.ts';
import { DiskWatch } from './disk-watch.ts';
import { FreeSpace } from './free-space.ts';
import { SlotFolders } from './slot-folders.ts';

const MAX_OPEN_COMPONENTS = 2048;
const LOW_SPACE_BYTES = 256 * 1024 * 1024;
/** A write this large is sent on to the disk at once, so that the COMMIT finds little left to do. */
const WRITEBACK_BYTES = 256 * 1024;
/** With this many such writes on their way, a further one is not answered until it has been started too. */
const MAX_UNAWAITED_WRITEBACKS = 4;

export interface ComponentFacts {
  readonly length: number;
  readonly allocatedBytes: bigint;
  readonly modifiedAtNs: bigint;
}

export type Place = Pick<Location, 'slot' | 'position'>;

export interface Write {
  readonly data: Buffer;
  readonly isStable: boolean;
  /** Whether `onWritten` starts work that should not wait for the flush. */
  readonly isForwarded?: boolean;
  /** Called when the waits for space and for the descriptor are over. It can call the write off by throwing. */
  onStart?(): void;
  /** Called when the bytes can be read, which may be before they are durable. `growth` is that of the component. */
  onWritten?(count: number, growth: number): void;
}

/** File bytes on the local disk. It knows slots and components, and nothing of files' sizes or of who may use them. */
export class ComponentStore {
  readonly folders: SlotFolders;
  readonly space: FreeSpace;
  /** It times the reads, writes and commits. */
  readonly watch = new DiskWatch();
  private readonly cache: ComponentCache;
  private writebacks = 0;
  /** Whether files can share blocks on this disk. It is found out at start. */
  sharesBlocks = false;

  /** `onLostWrite` must end the server: its next run has a new write verifier, which makes clients write again. */
  constructor(
    private readonly root: string,
    onLostWrite: (error: SetupError) => void,
    maxOpenComponents = MAX_OPEN_COMPONENTS,
  ) {
    this.space = new FreeSpace(root);
    this.cache = new ComponentCache(maxOpenComponents);
    this.folders = new SlotFolders(
      root,
      (flush) => () =>
        flush().catch((error) => {
          onLostWrite(
            new SetupError(`a flush to ${root} failed (${errorMessage(error)}); check the disk, then start again`),
          );
          throw error;
        }),
    );
  }

  read(file: FileId, { slot, position }: Place, into: Buffer): Eventually<void> {
    const reading = this.withExisting(file, slot, (component) =>
      component ? component.read(into, position) : void into.fill(0),
    );
    return reading ? this.watch.time(reading) : undefined;
  }

  /** Returns the count, which may be short. */
  async write(file: FileId, { slot, position }: Place, write: Write): Promise<number> {
    const { length } = write.data;
    if (position + length > Number.MAX_SAFE_INTEGER) throw new NfsError('FBIG');
    const admission = this.space.admits(length);
    if (admission !== true && !(await admission)) {
      if ((await this.spaceNeededFor(file, slot, { start: position, end: position + length })) > 0)
        throw new NfsError('NOSPC');
    }
    return this.watch.time(this.withCreated(file, slot, (component) => this.writeTo(component, position, write)));
  }

  /** Durably. Returns by how much the component has grown. */
  async edit(file: FileId, slot: SlotId, edit: ComponentEdit): Promise<number> {
    const span = { start: edit.position, end: edit.position + edit.length };
    const shape = async (extents: readonly Span[]): Promise<number> =>
      (await this.withExisting(file, slot, (component) => component?.shape(span, extents))) ?? 0;
    switch (edit.kind) {
      case 'punch':
        return shape([]);
      case 'shape':
        return shape(edit.extents);
      case 'allocate': {
        const needed = await this.spaceNeededFor(file, slot, span);
        if (needed > 0 && !(await this.space.admits(needed))) throw new NfsError('NOSPC');
        return this.withCreated(file, slot, (component) => component.allocate(span, this.sharesBlocks));
      }
      case 'clone':
        return this.withExisting(edit.source, slot, (source) =>
          source
            ? source.using(() =>
                this.withCreated(file, slot, (component) => component.clone(span, source, edit.sourcePosition)),
              )
            : shape([]),
        );
    }
  }

  async holesIn(file: FileId, { slot, position }: Place, length: number): Promise<Span[]> {
    const span = { start: position, end: position + length };
    return this.withExisting(file, slot, (component) => component?.holesIn(span) ?? [span]);
  }

  /** Undefined when no data follows. */
  async seek(file: FileId, { slot, position }: Place, what: 'data' | 'hole'): Promise<number | undefined> {
    const ifMissing = what === 'hole' ? position : undefined;
    return this.withExisting(file, slot, (component) => (component ? component.seek(position, what) : ifMissing));
  }

  async shapeOf(file: FileId, { slot, position }: Place): Promise<ComponentEdit | undefined> {
    const shape = await this.withExisting(file, slot, (component) => component?.shapeFrom(position));
    return shape && { kind: 'shape', position, ...shape };
  }

  async advise(file: FileId, { slot, position, length }: Place & { length: number }, advice: Advice): Promise<void> {
    await this.withExisting(file, slot, (component) =>
      component?.advise({ start: position, end: position + length }, advice),
    );
  }

  /** What XFS has set aside past the end of a dense component does not count as used. */
  async measure(
    file: FileId,
    slot: SlotId,
    findsShared: boolean,
  ): Promise<Record<'storedBytes' | 'usedBytes' | 'sharedBytes', number>> {
    const { length = 0, allocatedBytes = 0n } = (await this.inspect(file, slot)) ?? {};
    const shared = findsShared ? await this.withExisting(file, slot, (component) => component?.sharedBytes()) : 0;
    return {
      storedBytes: length,
      usedBytes: Math.min(Number(allocatedBytes), wholeBlocks(length)),
      sharedBytes: shared ?? 0,
    };
  }

  async commit(file: FileId): Promise<void> {
    const unflushed = this.cache.openOf(file).filter((component) => !component.isClean);
    await this.watch.time(Promise.all(unflushed.map((component) => component.sync())));
  }

  /** Durably drops what a component has past `length`. A component with nothing left is removed. */
  async shorten(file: FileId, slot: SlotId, length: number): Promise<void> {
    failpoint('ds.shorten.before');
    if (length > 0) return this.withExisting(file, slot, (component) => component?.shorten(length));
    const names = this.folders.namesOf(slot);
    await this.cache.discard(file, slot, () =>
      this.folders.ifPresent(slot, file, (path) => unlink(path).then(() => names.changed())),
    );
    failpoint('ds.shorten.unlinked');
    await names.sync();
  }

  async survey(file: FileId, { slot, position }: Place): Promise<Survey> {
    return (
      (await this.withExisting(file, slot, (component) => component?.survey(position))) ?? {
        length: 0,
        nextData: undefined,
      }
    );
  }

  /** Makes the next use of a component see what the disk has. Nothing may write to it meanwhile. */
  async uncache(file: FileId, slot: SlotId): Promise<void> {
    await this.withExisting(file, slot, (component) => component?.dropCachedPages());
    await this.cache.discard(file, slot, async () => {});
  }

  async commitSlot(slot: SlotId): Promise<void> {
    await Promise.all(this.cache.openIn(slot).map((component) => component.sync()));
  }

  async removeSlot(slot: SlotId): Promise<void> {
    await this.folders.moveToTrash(slot);
    await this.cache.closeSlot(slot);
  }

  async inspect(file: FileId, slot: SlotId): Promise<ComponentFacts | undefined> {
    const found = await this.folders.ifPresent(slot, file, (path) => stat(path, { bigint: true }));
    return found && { length: Number(found.size), allocatedBytes: found.blocks * 512n, modifiedAtNs: found.mtimeNs };
  }

  /** Sets the time of the last write, to the millisecond. */
  async stamp(file: FileId, slot: SlotId, modifiedAtNs: bigint): Promise<void> {
    const time = new Date(Number(modifiedAtNs / 1_000_000n));
    await this.folders.ifPresent(slot, file, (path) => utimes(path, time, time));
  }

  /** At start, this makes durable what a killed run left in the page cache, which nothing else here knows to flush. */
  async syncEverything(): Promise<void> {
    const fd = await open(this.root, 'r');
    await syncFileSystem(fd).finally(() => close(fd));
  }

  /** XFS sets space aside past the end of a file that grows, and gives it back only when the file is closed. */
  async measureSpace(): Promise<void> {
    await this.space.measure();
    if (this.space.freeBytes < Math.max(this.space.totalBytes / 20, LOW_SPACE_BYTES)) this.cache.closeClean();
  }

  close(): void {
    this.cache.closeAll();
  }

  private withExisting<T>(
    file: FileId,
    slot: SlotId,
    use: (component: Component | undefined) => Eventually<T>,
  ): Eventually<T> {
    const component = this.cache.atOnce(file, slot, this.folders);
    return component ? use(component) : this.cache.with(file, slot, () => this.folders.openExisting(slot, file), use);
  }

  private withCreated<T>(file: FileId, slot: SlotId, use: (component: Component) => Promise<T>): Promise<T> {
    const open = (): Promise<Component | undefined> => this.folders.openOrCreate(slot, file);
    return Promise.resolve(
      this.cache.with(file, slot, open, (component) => use(defined(component, 'a new component'))),
    );
  }

  private async spaceNeededFor(file: FileId, slot: SlotId, span: Span): Promise<number> {
    return this.withExisting(file, slot, (component) => component?.spaceNeededFor(span) ?? span.end - span.start);
  }

  private writeTo(
    component: Component,
    position: number,
    { data, isStable, isForwarded, onStart, onWritten }: Write,
  ): Promise<number> {
    return component.using(async () => {
      onStart?.();
      failpoint('ds.write.before');
      const durable = isStable && !isForwarded ? await component.writeDurably(data, position) : undefined;
      const { count, growth } = durable ?? (await component.write(data, position));
      failpoint('ds.write.after');
      onWritten?.(count, growth);
      if (durable) return count;
      if (isStable) await component.sync();
      else if (count >= WRITEBACK_BYTES) {
        const started = component.startWriteback(position, count).finally(() => this.writebacks--);
        if (++this.writebacks > MAX_UNAWAITED_WRITEBACKS) await started;
      }
      return count;
    });
  }
}
