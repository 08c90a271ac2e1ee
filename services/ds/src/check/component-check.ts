import { type CopyFault, inSync, type PeerArgs, type PeerResult } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import { type Call, MAX_PAYLOAD_BYTES, NoReply } from '@weft/rpc';
import { allDone } from '@weft/runtime';
import type { Attachment } from '../attachment.ts';
import { wholeComponent } from '../copies/component-locks.ts';
import type { CopyParts } from '../copies/parts.ts';
import { type Examination, examine } from './examination.ts';
import { judge } from './verdict.ts';

const CHUNK_BYTES = MAX_PAYLOAD_BYTES;

/**
 * A primary's check of one component: it reads every current copy, and can mend those that are wrong. Each chunk is
 * looked at under the lock that writes take, so clients go on working, and their writes are never taken for damage.
 */
export class ComponentCheck {
  private readonly attachment: Attachment;
  private readonly names: string[];
  private readonly faults = new Map<string, CopyFault>();
  /** The copies whose file system is damaged, and not only their bytes. */
  private readonly unopenable = new Set<string>();
  private isMended: boolean;
  private readonly buffer: Buffer;

  constructor(
    private readonly parts: CopyParts,
    attachment: Attachment | undefined,
    private readonly call: Call,
    private readonly args: PeerArgs<'CHECK'>,
  ) {
    if (!attachment?.slots.has(args.slot)) throw new NfsError('DELAY');
    this.attachment = attachment;
    this.names = inSync(parts.holdings.placement(args.slot));
    this.isMended = args.mends;
    this.buffer = call.borrow(CHUNK_BYTES);
  }

  async run(): Promise<PeerResult<'CHECK'>> {
    const { file, slot, limit } = this.args;
    const { locks } = this.parts;
    try {
      const found = await locks.run(wholeComponent(file, slot), () => this.examineAll(0, 0));
      for (const { name, digest } of found) if (digest === undefined) this.cannotOpen(name);
      const end = Math.min(limit, Math.max(...found.map(({ length }) => length)));
      for (let start = 0; start < end; ) {
        const extent = { file, slot, start, end: Math.min(start + CHUNK_BYTES, end) };
        const nextData = await locks.run(extent, () => this.checkChunk(start, extent.end - start));
        // The last chunk is checked even in a hole: it is what gives a copy its length.
        const next = Math.min(nextData, end - 1);
        start = Math.max(extent.end, next - (next % CHUNK_BYTES));
      }
      const copies = found.map(({ name, length }) => ({ name, length, fault: this.faults.get(name) }));
      return { copies, isMended: this.isMended };
    } catch (error) {
      throw error instanceof NoReply ? new NfsError('DELAY') : error;
    }
  }

  private cannotOpen(name: string): void {
    this.unopenable.add(name);
    this.faults.set(name, 'unreadable');
    this.isMended = false;
  }

  /** Returns where any copy next has data, from `position` on. */
  private async checkChunk(position: number, count: number): Promise<number> {
    const found = await this.examineAll(position, count);
    const views = found.map(({ name, length, nextData = Number.POSITIVE_INFINITY, digest }) => ({
      name,
      length: Math.min(Math.max(length - position, 0), count),
      isHole: nextData >= position + count,
      digest,
    }));
    const { source, faults } = judge(views, this.args.preferred);
    for (const [name, fault] of faults) if (this.faults.get(name) !== 'disputed') this.faults.set(name, fault);
    if (faults.size > 0 && !source) this.isMended = false;
    if (faults.size > 0 && source && this.args.mends) {
      const data = await this.read(source.name, position, source.length);
      // The primary is first. After a crash between the two, a follower is made equal to it.
      for (const name of faults.keys()) if (!this.unopenable.has(name)) await this.write(name, position, data);
    }
    return Math.min(...found.map(({ nextData = Number.POSITIVE_INFINITY }) => nextData));
  }

  private async examineAll(position: number, count: number): Promise<(Examination & { name: string })[]> {
    const { store, peers } = this.parts;
    const chunk = { ...this.copy(), position, count };
    const found = await allDone(
      this.names.map(async (name) => ({
        name,
        ...(await (this.isOwn(name) ? examine(store, chunk, this.buffer) : peers.call(name, 'COPY_EXAMINE', chunk))),
      })),
    );
    this.requireSameCopies();
    return found;
  }

  private async read(name: string, position: number, count: number): Promise<Buffer> {
    const { file, slot } = this.args;
    const data = this.buffer.subarray(0, count);
    if (this.isOwn(name)) await this.parts.store.read(file, { slot, position }, data);
    else data.write(await this.parts.peers.call(name, 'COPY_READ', { ...this.copy(), position, count }), 'latin1');
    return data;
  }

  private async write(name: string, position: number, data: Buffer): Promise<void> {
    const write = { ...this.copy(), position, data, isStable: true };
    if (!this.isOwn(name)) await this.parts.peers.call(name, 'COPY_WRITE', { ...write, cause: 'mending' });
    else if ((await this.parts.store.write(write.file, write, write)) < data.length) throw new NfsError('NOSPC');
  }

  private isOwn(name: string): boolean {
    return name === this.parts.holdings.name;
  }

  private copy(): Pick<PeerArgs<'COPY_EXAMINE'>, 'epoch' | 'slot' | 'file'> {
    this.requireSameCopies();
    return { epoch: this.parts.holdings.map.epoch, slot: this.args.slot, file: this.args.file };
  }

  /** Until a replica has been compared after a failure, it may differ in writes that were never committed. */
  private requireSameCopies(): void {
    const { holdings, agreement } = this.parts;
    const { slot } = this.args;
    const { replicas } = holdings.placement(slot);
    const areSettled = this.names.slice(1).every((name) => replicas.includes(name) && agreement.holds(slot, name));
    const isWanted = this.attachment.isLeased && !this.call.connection.isClosed;
    if (!areSettled || !isWanted) throw new NfsError('DELAY');
  }
}
