import { constants } from 'node:fs';
import { wholeBlocks } from '@weft/cluster';
import {
  type Advice,
  advise,
  allocateSpace,
  diskExtents,
  type Eventually,
  failpoint,
  ignore,
  nextData,
  punchHole,
  readCached,
  startWriteback,
} from '@weft/runtime';
import {
  bytesWithSpace,
  cloneInto,
  EXTENTS_A_PAGE,
  holeFrom,
  holesIn,
  type OpenFile,
  type Span,
} from './component-space.ts';
import { close, fdatasync, fstat, ftruncate, openCached, pread, pwrite } from './descriptors.ts';
import { GroupSync } from './group-sync.ts';

const LONG_WRITE_BYTES = 256 * 1024;

/** Makes the flush of one descriptor, and sees to it that a failure ends the server. */
export type GuardFlush = (flush: () => Promise<void>) => () => Promise<void>;

export interface Survey {
  readonly length: number;
  readonly nextData: number | undefined;
}

/** `growth` is that of the component. */
export interface Written {
  readonly count: number;
  readonly growth: number;
}

/** One slot's share of one file, open. */
export class Component {
  /** Set on each use, and cleared by the cache as it looks for one to close. */
  wasUsed = true;
  private users = 0;
  private isRetired = false;
  private readonly data: GroupSync;
  private lastLongWrite: Promise<unknown> = Promise.resolve();
  private hasBeenFlushed = false;
  /** A second descriptor, whose writes are durable when they return. */
  private durableFd: number | undefined;

  /** `name` is the folder's flush, given while the component's name may not be durable. */
  constructor(
    private readonly path: string,
    private readonly fd: number,
    private length: number,
    private name: GroupSync | undefined,
    guard: GuardFlush,
  ) {
    this.data = new GroupSync(guard(() => fdatasync(fd)));
  }

  get isIdle(): boolean {
    return this.users === 0;
  }

  get isClean(): boolean {
    return this.data.isClean && !this.name;
  }

  /** Fills `into`, with zeros past the component's end. Cached bytes are read on the spot, others in the thread pool. */
  read(into: Buffer, position: number): Eventually<void> {
    const stored = Math.max(0, Math.min(into.length, this.length - position));
    const wanted = stored === into.length ? into : into.fill(0, stored).subarray(0, stored);
    const cached = stored === 0 ? 0 : readCached(this.fd, wanted, position);
    if (cached === stored) return undefined;
    return this.using(async () => {
      for (let at = cached; at < stored; ) {
        const count = await pread(this.fd, wanted.subarray(at), position + at);
        if (count === 0) throw new Error('a component is shorter than what was written to it');
        at += count;
      }
    });
  }

  /** The count is short when the disk fills up on the way. */
  write(data: Buffer, position: number): Promise<Written> {
    return this.using(async () => {
      const count = await (data.length < LONG_WRITE_BYTES
        ? pwrite(this.fd, data, position)
        : this.writeInTurn(data, position));
      this.data.changed();
      return this.wrote(position, count);
    });
  }

  /**
   * Writes and flushes in one trip to the thread pool, which is worth a descriptor once a component is flushed again and
   * again. The caller must be `using` it. Without a result, `write` and `sync` are to do the work, and they meet any
   * error again: each descriptor is told of a lost write.
   */
  writeDurably(data: Buffer, position: number): Promise<Written | undefined> | undefined {
    if (!this.hasBeenFlushed || this.isRetired) return undefined;
    this.durableFd ??= openCached(this.path, constants.O_WRONLY | constants.O_DSYNC);
    if (this.durableFd === undefined) return undefined;
    return pwrite(this.durableFd, data, position).then(
      (count) => {
        const written = this.wrote(position, count);
        // Like any stable write, it takes the earlier ones to the disk with it.
        return this.data.sync().then(() => written);
      },
      () => undefined,
    );
  }

  /** An error here comes again at the next `sync`. */
  startWriteback(position: number, length: number): Promise<void> {
    return this.using(() => startWriteback(this.fd, position, length)).catch(ignore);
  }

  /** How much new space a write of the whole span would need. */
  spaceNeededFor({ start, end }: Span): Promise<number> {
    return this.using(async () => {
      const stored = { start, end: Math.max(start, Math.min(end, this.length)) };
      const own = await bytesWithSpace(this.fd, stored, ({ isShared }) => !isShared);
      return end - start - (own ?? Math.min(await holeFrom(this.file, start), stored.end) - start);
    });
  }

  sharedBytes(): Promise<number> {
    const whole = { start: 0, end: this.length };
    return this.using(async () => (await bytesWithSpace(this.fd, whole, ({ isShared }) => isShared)) ?? 0);
  }

  holesIn(span: Span): Promise<Span[]> {
    return this.using(() => holesIn(this.file, span));
  }

  seek(position: number, what: 'data' | 'hole'): Promise<number | undefined> {
    return this.using(() => (what === 'data' ? nextData(this.fd, position) : holeFrom(this.file, position)));
  }

  /** Which bytes have space, from `position` on and as far as one page of extents goes. Undefined when all do, or nothing tells. */
  shapeFrom(position: number): Promise<{ length: number; extents: Span[] } | undefined> {
    return this.using(async () => {
      if ((await holeFrom(this.file, position)) >= this.length) return undefined;
      const extents = await diskExtents(this.fd, position, this.length, EXTENTS_A_PAGE);
      return extents && { length: (extents[EXTENTS_A_PAGE - 1]?.end ?? this.length) - position, extents };
    });
  }

  /** Reserves space, and makes the component that long. The length changes only if there was room for it all. */
  allocate({ start, end }: Span, unshares: boolean): Promise<number> {
    return this.edit(async () => {
      await allocateSpace(this.fd, start, end - start, { keepsSize: true });
      if (unshares && start < this.length)
        await allocateSpace(this.fd, start, end - start, { keepsSize: true, unshares });
      await allocateSpace(this.fd, end - 1, 1);
    });
  }

  /** Of the span, exactly `extents` come to have space. With none, that punches a hole. */
  shape({ start, end }: Span, extents: readonly Span[]): Promise<number> {
    return this.edit(async () => {
      let at = start;
      for (const extent of [...extents, { start: end, end }]) {
        const holeEnd = Math.min(extent.start, wholeBlocks(this.length));
        if (at < holeEnd) await punchHole(this.fd, at, holeEnd - at);
        at = extent.end;
        if (extent.start < at) await allocateSpace(this.fd, extent.start, at - extent.start, { keepsSize: true });
      }
    });
  }

  /** The caller keeps `source` open. */
  clone({ start, end }: Span, source: Component, from: number): Promise<number> {
    return this.edit(() => cloneInto(this.fd, start, end - start, source.file, from));
  }

  advise({ start, end }: Span, advice: Advice): Promise<void> {
    return this.using(() => advise(this.fd, start, Math.min(end, Number.MAX_SAFE_INTEGER) - start, advice));
  }

  /** The length, and where the first data at or after `position` is. */
  survey(position: number): Promise<Survey> {
    return this.using(async () => ({ nextData: await nextData(this.fd, position), length: this.length }));
  }

  shorten(length: number): Promise<void> {
    return this.using(async () => {
      if (length < this.length) {
        await ftruncate(this.fd, length);
        this.length = length;
        this.data.changed();
      }
      await this.sync();
    });
  }

  sync(): Promise<void> {
    return this.using(async () => {
      await (this.name ? Promise.all([this.data.sync(), this.name.sync()]) : this.data.sync());
      this.name = undefined;
      this.hasBeenFlushed = true;
    });
  }

  dropCachedPages(): Promise<void> {
    return this.using(() => this.sync().then(() => advise(this.fd, 0, 0, 'dontNeed')));
  }

  /** Closes the descriptor once nothing uses it. */
  retire(): void {
    this.isRetired = true;
    if (!this.isIdle) return;
    for (const fd of [this.fd, this.durableFd]) if (fd !== undefined) close(fd).catch(ignore);
  }

  /** Keeps the descriptor open while `work` runs. */
  async using<T>(work: () => Promise<T>): Promise<T> {
    if (this.isRetired && this.isIdle) throw new Error('a component was used after it was closed');
    this.users++;
    try {
      return await work();
    } finally {
      if (--this.users === 0 && this.isRetired) this.retire();
    }
  }

  private get file(): OpenFile {
    return { fd: this.fd, length: this.length };
  }

  /** The kernel lets one write at a time into a file, and the threads of the others would spin meanwhile. */
  private writeInTurn(data: Buffer, position: number): Promise<number> {
    const writing = this.lastLongWrite.then(() => pwrite(this.fd, data, position));
    this.lastLongWrite = writing.catch(ignore);
    return writing;
  }

  private wrote(position: number, count: number): Written {
    const growth = Math.max(0, position + count - this.length);
    this.length += growth;
    return { count, growth };
  }

  /** Makes a change durably, and returns by how much it made the component longer. Even one that fails may have. */
  private edit(change: () => Promise<void>): Promise<number> {
    return this.using(async () => {
      let growth = 0;
      failpoint('ds.edit.before');
      await change().finally(async () => {
        const { size } = await fstat(this.fd);
        growth = Math.max(0, size - this.length);
        this.length += growth;
        this.data.changed();
      });
      failpoint('ds.edit.after');
      await this.sync();
      return growth;
    });
  }
}
