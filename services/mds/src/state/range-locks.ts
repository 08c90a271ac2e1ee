import { maxOf, minOf } from '@weft/runtime';
// The plain class is only a CommonJS default export, which bundlers and Node import differently.
import { BTreeEx } from 'sorted-btree/extended/index.js';

/** From `start` up to `end`. */
export interface Range {
  readonly start: bigint;
  readonly end: bigint;
}

export type LockMode = 'shared' | 'exclusive';

export interface Lock<Owner> extends Range {
  readonly mode: LockMode;
  readonly owner: Owner;
}

/** A run of bytes that the same owners hold in the same way. An exclusive one has one owner. */
interface Segment<Owner> extends Range {
  readonly mode: LockMode;
  readonly owners: readonly Owner[];
}

export const WHOLE_FILE: Range = { start: 0n, end: 2n ** 64n };

/** The POSIX byte-range locks of one file, as sorted, disjoint segments. A request costs a search plus what it overlaps. */
export class RangeLocks<Owner> {
  /** By their ends. */
  private readonly segments = new BTreeEx<bigint, Segment<Owner>>(undefined, (a, b) => (a < b ? -1 : Number(a > b)));
  private readonly segmentCounts = new Map<Owner, number>();

  get ownerCount(): number {
    return this.segmentCounts.size;
  }

  holdsAny(owner: Owner): boolean {
    return this.segmentCounts.has(owner);
  }

  /** The first lock of another owner that stands in the way of `wanted`, in its full extent. */
  conflict(wanted: Lock<Owner>): Lock<Owner> | undefined {
    for (const segment of this.segments.values(wanted.start + 1n)) {
      if (segment.start >= wanted.end) break;
      if (segment.mode === 'shared' && wanted.mode === 'shared') continue;
      const owner = segment.owners.find((each) => each !== wanted.owner);
      if (owner === undefined) continue;
      return {
        start: this.edge(segment, owner, -1).start,
        end: this.edge(segment, owner, 1).end,
        mode: segment.mode,
        owner,
      };
    }
    return undefined;
  }

  /** Replaces whatever the owner held in the range. There must be no conflict. */
  lock({ owner, mode, ...range }: Lock<Owner>): void {
    this.rewrite(range, (others) => ({ mode, owners: [...others.filter((each) => each !== owner), owner] }));
  }

  unlock(owner: Owner, range: Range): void {
    if (this.holdsAny(owner))
      this.rewrite(range, (owners, mode) => ({ mode, owners: owners.filter((each) => each !== owner) }));
  }

  /** Gives every part of `range`, held or not, the holders that `change` says. */
  private rewrite(
    range: Range,
    change: (owners: readonly Owner[], mode: LockMode) => Omit<Segment<Owner>, keyof Range>,
  ): void {
    // Segments that only touch the range are taken too, because they may merge with it.
    const old: Segment<Owner>[] = [];
    for (const segment of this.segments.values(range.start)) {
      if (segment.start > range.end) break;
      old.push(segment);
    }

    const rewritten: Segment<Owner>[] = [];
    let at = range.start;
    for (const segment of old) {
      const start = maxOf(segment.start, range.start);
      const end = minOf(segment.end, range.end);
      append(rewritten, { ...segment, end: minOf(segment.end, range.start) });
      append(rewritten, { start: at, end: start, ...change([], 'shared') });
      append(rewritten, { start, end, ...change(segment.owners, segment.mode) });
      append(rewritten, { ...segment, start: maxOf(segment.start, range.end) });
      at = end;
    }
    append(rewritten, { start: at, end: range.end, ...change([], 'shared') });

    this.count(rewritten, 1);
    this.count(old, -1);
    for (const { end } of old) this.segments.delete(end);
    for (const segment of rewritten) this.segments.set(segment.end, segment);
  }

  private count(segments: readonly Segment<Owner>[], step: 1 | -1): void {
    for (const owner of segments.flatMap(({ owners }) => owners)) {
      const count = (this.segmentCounts.get(owner) ?? 0) + step;
      if (count === 0) this.segmentCounts.delete(owner);
      else this.segmentCounts.set(owner, count);
    }
  }

  /** The last segment, going from `first` in the direction of `step`, of the lock that `owner` has there. */
  private edge(first: Segment<Owner>, owner: Owner, step: 1 | -1): Segment<Owner> {
    for (let segment = first; ; ) {
      const next = step === 1 ? this.segments.nextHigherPair(segment.end)?.[1] : this.segments.get(segment.start);
      const touches = step === -1 || next?.start === segment.end;
      if (!touches || next?.mode !== segment.mode || !next.owners.includes(owner)) return segment;
      segment = next;
    }
  }
}

/** Leaves out what is empty, and merges what is alike. */
function append<Owner>(segments: Segment<Owner>[], segment: Segment<Owner>): void {
  if (segment.start >= segment.end || segment.owners.length === 0) return;
  const last = segments.at(-1);
  const isAlike =
    last?.end === segment.start &&
    last.mode === segment.mode &&
    last.owners.length === segment.owners.length &&
    last.owners.every((owner) => segment.owners.includes(owner));
  if (isAlike) segments[segments.length - 1] = { ...last, end: segment.end };
  else segments.push(segment);
}
