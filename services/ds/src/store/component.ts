import {
  dropCachedPages,
  type Eventually,
  ignore,
  nextData,
  nextHole,
  readCached,
  startWriteback,
} from '@weft/runtime';
import { close, fdatasync, ftruncate, pread, pwrite } from './descriptors.ts';
import { GroupSync } from './group-sync.ts';

/** Makes the flush of one descriptor, and sees to it that a failure ends the server. */
export type GuardFlush = (flush: () => Promise<void>) => () => Promise<void>;

export interface Survey {
  readonly length: number;
  readonly nextData: number | undefined;
}

/** One slot's share of one file, open. */
export class Component {
  /** Set on each use, and cleared by the cache as it looks for one to close. */
  wasUsed = true;
  private users = 0;
  private isRetired = false;
  private readonly data: GroupSync;

  /** `name` is the folder's flush, given while the component's name may not be durable. */
  constructor(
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
  write(data: Buffer, position: number): Promise<{ count: number; growth: number }> {
    return this.using(async () => {
      const count = await pwrite(this.fd, data, position);
      const growth = Math.max(0, position + count - this.length);
      this.length += growth;
      this.data.changed();
      return { count, growth };
    });
  }

  /** An error here comes again at the next `sync`. */
  startWriteback(position: number, length: number): Promise<void> {
    return this.using(() => startWriteback(this.fd, position, length)).catch(ignore);
  }

  /** Whether a write to the range would need no new space. */
  async isAllocated(position: number, length: number): Promise<boolean> {
    if (position + length > this.length) return false;
    return (await this.using(() => nextHole(this.fd, position))) >= position + length;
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
      if (!this.name) return this.data.sync();
      await Promise.all([this.data.sync(), this.name.sync()]);
      this.name = undefined;
    });
  }

  dropCachedPages(): Promise<void> {
    return this.using(() => this.sync().then(() => dropCachedPages(this.fd)));
  }

  /** Closes the descriptor once nothing uses it. */
  retire(): void {
    this.isRetired = true;
    if (this.isIdle) close(this.fd).catch(ignore);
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
}
