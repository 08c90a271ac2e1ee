import type { FileId, SlotId } from '@weft/cluster';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { allDone, failpoint } from '@weft/runtime';
import { digestOf } from '../check/examination.ts';
import { wholeComponent } from './component-locks.ts';
import type { CopyParts } from './parts.ts';

const CHUNK_BYTES = MAX_PAYLOAD_BYTES;
const COMPONENTS_AT_ONCE = 4;
const NO_DATA = Number.POSITIVE_INFINITY;

export interface SyncJob {
  readonly slot: SlotId;
  /** The follower. */
  readonly name: string;
  /** Whether every component is compared, and not only those in either side's intent log. */
  readonly isFull: boolean;
  /** Whether the follower has every acknowledged change already. */
  readonly isCurrent: boolean;
  /** Files that are added to it meanwhile are compared at the end. */
  readonly again: Set<FileId>;
  /** Throws when the job should no longer go on. */
  check(): void;
  /** Called after each step with the time that it took and the bytes that it sent. It resolves when the next may begin. */
  pace(tookMs: number, sentBytes: number): Promise<void>;
  onProgress(fraction: number): void;
}

/**
 * Makes a follower's copy of a slot equal to this server's. Growing, draining, repair and catching up are all this.
 * Clients go on writing meanwhile: the follower takes their changes, and each chunk is compared under the lock that
 * those take too. Only chunks that differ are sent, and holes are skipped.
 */
export class SlotSync {
  constructor(
    private readonly parts: CopyParts,
    private readonly job: SyncJob,
  ) {}

  async run(): Promise<void> {
    const { job } = this;
    // A change that began before the follower was in the map did not go to it.
    await this.parts.locks.drained(job.slot);
    const files = await this.candidates();
    const total = files.length;
    let done = 0;
    const work = async (): Promise<void> => {
      const buffer = Buffer.allocUnsafeSlow(CHUNK_BYTES);
      try {
        for (let file = files.pop(); file !== undefined; file = files.pop()) {
          await this.syncComponent(file, buffer);
          job.onProgress(++done / total);
        }
      } finally {
        files.length = 0;
      }
    };
    await allDone(Array.from({ length: Math.min(COMPONENTS_AT_ONCE, total) }, work));
    for (const file of job.again) {
      job.again.delete(file);
      await this.syncComponent(file, Buffer.allocUnsafeSlow(CHUNK_BYTES));
    }
    failpoint('ds.sync.copied');
    await this.parts.peers.call(job.name, 'COPY_FLUSH', this.copy());
    failpoint('ds.sync.flushed');
  }

  private async candidates(): Promise<FileId[]> {
    const { store, intents, peers } = this.parts;
    const theirs = new Set<FileId>();
    const candidates = new Set<FileId>();
    for (let after = 0 as FileId, isLast = false; !isLast; ) {
      const page = await peers.call(this.job.name, 'COPY_LIST', { ...this.copy(), after });
      for (const file of page.files) theirs.add(file);
      for (const file of page.touched) candidates.add(file);
      after = page.files.at(-1) ?? after;
      isLast = page.isLast;
    }
    for (const file of await store.folders.filesIn(this.job.slot)) {
      if (!theirs.delete(file) || this.job.isFull || intents.has(file)) candidates.add(file);
    }
    // What only a current copy has, and no log accounts for, this server's disk has lost: fsck mends it from there.
    // A copy that was away may have missed a removal that only an earlier primary has logged.
    for (const file of theirs) if (!this.job.isCurrent || intents.has(file)) candidates.add(file);
    return [...candidates];
  }

  private async syncComponent(file: FileId, buffer: Buffer): Promise<void> {
    const { locks, store, peers } = this.parts;
    const { slot, name } = this.job;
    const length = await locks.run(wholeComponent(file, slot), async () => {
      const ours = await store.survey(file, { slot, position: 0 });
      const theirs = await peers.call(name, 'COPY_SURVEY', { ...this.copy(), file, position: 0, count: 0 });
      if (theirs.length > ours.length || ours.length === 0)
        await peers.call(name, 'COPY_SHORTEN', { ...this.copy(), file, length: ours.length });
      return ours.length;
    });
    // What is added past this length goes to the follower as it is written.
    for (let start = 0; start < length; ) {
      const startedAtMs = performance.now();
      const extent = { file, slot, start, end: start + CHUNK_BYTES };
      const { next, sentBytes } = await locks.run(extent, () => this.syncChunk(file, start, buffer));
      failpoint('ds.sync.chunk');
      await this.job.pace(performance.now() - startedAtMs, sentBytes);
      start = next;
    }
    for (let start = 0; start < length; )
      start = await locks.run(wholeComponent(file, slot), () => this.syncShape(file, start));
    await locks.run(wholeComponent(file, slot), async () => {
      const facts = await store.inspect(file, slot);
      if (facts) await peers.call(name, 'COPY_STAMP', { ...this.copy(), file, modifiedAtNs: facts.modifiedAtNs });
    });
  }

  /** Equal bytes are not enough: the copy gets the same holes and the same reserved space. Returns where to go on. */
  private async syncShape(file: FileId, position: number): Promise<number> {
    const edit = await this.parts.store.shapeOf(file, { slot: this.job.slot, position });
    if (!edit) return NO_DATA;
    await this.parts.peers.call(this.job.name, 'COPY_EDIT', { ...this.copy(), file, edit });
    return position + edit.length;
  }

  /** Returns where the next chunk that is worth a look starts. */
  private async syncChunk(
    file: FileId,
    position: number,
    buffer: Buffer,
  ): Promise<{ next: number; sentBytes: number }> {
    const { store, peers } = this.parts;
    const { slot, name } = this.job;
    const ours = await store.survey(file, { slot, position });
    const count = Math.min(CHUNK_BYTES, ours.length - position);
    if (count <= 0) return { next: NO_DATA, sentBytes: 0 };
    const theirs = await peers.call(name, 'COPY_SURVEY', { ...this.copy(), file, position, count });

    // The last byte counts as data even in a hole: writing it is what gives the copy its length.
    const ourData = ours.nextData ?? ours.length - 1;
    const firstData = Math.min(ourData, theirs.nextData ?? NO_DATA);
    const end = position + count;
    if (firstData >= end)
      return { next: Math.max(position + CHUNK_BYTES, firstData - (firstData % CHUNK_BYTES)), sentBytes: 0 };

    const chunk = buffer.subarray(0, count);
    await store.read(file, { slot, position }, chunk);
    const isEqual = theirs.length >= end && theirs.digest !== '' && theirs.digest === digestOf(chunk);
    const data = chunk.subarray(isEqual ? count : firstData - position);
    const write = { file, position: firstData, isStable: false, cause: 'synchronisation', data } as const;
    if (!isEqual) await peers.call(name, 'COPY_WRITE', { ...this.copy(), ...write });
    return { next: position + CHUNK_BYTES, sentBytes: data.length };
  }

  private copy(): { epoch: number; slot: SlotId } {
    this.job.check();
    return { epoch: this.parts.holdings.map.epoch, slot: this.job.slot };
  }
}
