import type { ComponentEdit, PeerArgs, PeerResult, SlotId } from '@weft/cluster';
import { NfsError, type Result, type Segment } from '@weft/nfs';
import { type Advice, allDone, ignore, minOf } from '@weft/runtime';
import type { Replicator } from './copies/replicator.ts';
import type { DataPath } from './data-path.ts';
import type { Io, Permit, Permits } from './permits.ts';
import type { ComponentStore } from './store/component-store.ts';

/** Bytes of a file, from `start` up to `end`. */
export interface Range {
  readonly start: bigint;
  readonly end: bigint;
}

/** One slot's part of a range. Since components are packed densely, it is all in one piece. */
interface Part {
  readonly slot: SlotId;
  readonly position: number;
  readonly length: number;
}

/** Holes, reservations and hints. Of a range, this server sees to the parts in the slots that it leads. */
export class RangePath {
  constructor(
    private readonly permits: Permits,
    private readonly data: DataPath,
    private readonly store: ComponentStore,
    private readonly replicator: Replicator,
  ) {}

  /** Like a READ, it stops at the end of the stripe unit. */
  async read(io: Io, offset: bigint, buffer: Buffer): Promise<Result<'READ_PLUS'>> {
    const { permits, store } = this;
    return permits.with(io, 'read', offset + BigInt(buffer.length), async (permit) => {
      const place = permits.locate(permit, offset);
      // A disk that cannot say where the holes are is left to the read, which can turn to a replica.
      const finding = permit.served.track(store.holesIn(io.file, place, buffer.length).catch(() => []));
      const { eof, data } = await this.data.readUnder(permit, io, offset, buffer);
      const holes = await permits.conclude(permit, finding);
      const segments: Segment[] = [];
      let at = 0;
      const add = (kind: Segment['kind'], upTo: number): void => {
        const part = data.subarray(at, upTo);
        const start = offset + BigInt(at);
        if (part.length === 0) return;
        segments.push(
          kind === 'data' ? { kind, offset: start, data: part } : { kind, offset: start, length: BigInt(part.length) },
        );
        at += part.length;
      };
      for (const { start, end } of holes) {
        add('data', start - place.position);
        add('hole', end - place.position);
      }
      add('data', data.length);
      return { eof, segments };
    });
  }

  /** The first offset of the range that is data, or a hole, in any of the slots here. */
  async seek(io: Io, { start, end, what }: PeerArgs<'SEEK'>): Promise<bigint | undefined> {
    const { permits, store } = this;
    return permits.with(io, 'read', undefined, async (permit) => {
      const { firstSlot } = permit.served;
      const seekIn = async (part: Part): Promise<bigint> => {
        const found = await store.seek(io.file, part, what);
        return found === undefined ? end : permits.striping.fileEnd(firstSlot, part.slot, found + 1) - 1n;
      };
      const seeking = allDone(this.partsOf(permit, { start, end }).map(seekIn));
      const first = (await permits.conclude(permit, permit.served.track(seeking))).reduce(minOf, end);
      return first < end ? first : undefined;
    });
  }

  /** It is durable on every copy when this resolves. */
  async edit(io: Io, kind: 'allocate' | 'punch', range: Range): Promise<void> {
    const { permits, replicator } = this;
    await permits.with(io, 'write', undefined, (permit) => {
      const { served, attachment } = permit;
      const editPart = ({ slot, position, length }: Part): Promise<void> => {
        if (position + length > Number.MAX_SAFE_INTEGER && kind === 'allocate')
          return Promise.reject(new NfsError('FBIG'));
        if (position >= Number.MAX_SAFE_INTEGER) return Promise.resolve();
        const edit: ComponentEdit = { kind, position, length: Math.min(length, Number.MAX_SAFE_INTEGER - position) };
        return replicator.edit(attachment, io.file, slot, edit, (growth) => {
          const end = permits.striping.fileEnd(served.firstSlot, slot, position + length);
          if (kind === 'allocate') served.wrote(end - 1n, 1, growth);
        });
      };
      return permits.conclude(permit, served.track(allDone(this.partsOf(permit, range).map(editPart))));
    });
  }

  async advise(io: Io, advice: Advice, range: Range): Promise<void> {
    await this.permits.with(io, 'read', undefined, (permit) => {
      const advising = this.partsOf(permit, range).map((part) =>
        this.store.advise(io.file, part, advice).catch(ignore),
      );
      return permit.served.track(Promise.all(advising));
    });
  }

  /** It needs no grant, since it shows none of the file's bytes. */
  async measure({ attachment: id, file, slots, findsShared }: PeerArgs<'MEASURE'>): Promise<PeerResult<'MEASURE'>> {
    const attachment = await this.permits.leased();
    if (attachment.id !== id) throw new NfsError('PNFS_NO_LAYOUT');
    const measuring = allDone(slots.map((slot) => this.store.measure(file, slot, findsShared)));
    const parts = await this.permits.conclude({ attachment }, measuring);
    const total = (name: keyof (typeof parts)[number]): bigint =>
      parts.reduce((sum, part) => sum + BigInt(part[name]), 0n);
    return { storedBytes: total('storedBytes'), usedBytes: total('usedBytes'), sharedBytes: total('sharedBytes') };
  }

  private partsOf({ attachment, served: { firstSlot } }: Permit, { start, end }: Range): Part[] {
    const { striping } = this.permits;
    return striping
      .slotsBetween(firstSlot, start, end)
      .filter((slot) => attachment.slots.has(slot))
      .map((slot) => ({ slot, ...striping.partOf(firstSlot, slot, start, end) }));
  }
}
