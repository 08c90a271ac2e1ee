import { maxOf, minOf } from '@weft/runtime';
// The plain class is only a CommonJS default export, which bundlers and Node import differently.
import { BTreeEx } from 'sorted-btree/extended/index.js';
import { IntervalTree, type Range } from './interval-tree.ts';

export type { Range };

export type LockMode = 'shared' | 'exclusive';

export interface Lock<Owner> extends Range {
  readonly mode: LockMode;
  readonly owner: Owner;
}

/** To lock a range, or without a mode to unlock it. */
export interface Change<Owner> extends Range {
  readonly mode: LockMode | undefined;
  readonly owner: Owner;
}

interface Held<Owner> extends Lock<Owner> {
  readonly serial: number;
}

export const WHOLE_FILE: Range = { start: 0n, end: 2n ** 64n };

const compare = (a: bigint, b: bigint): number => (a < b ? -1 : Number(a > b));

/**
 * The POSIX byte-range locks of one file. Each is stored once, however many others overlap it, so what an owner costs
 * depends on its own requests alone.
 */
export class RangeLocks<Owner> {
  private readonly trees = { shared: new IntervalTree<Held<Owner>>(), exclusive: new IntervalTree<Held<Owner>>() };
  /** Each owner's locks, which are disjoint, by their ends. */
  private readonly owners = new Map<Owner, BTreeEx<bigint, Held<Owner>>>();
  private serial = 0;

  get ownerCount(): number {
    return this.owners.size;
  }

  holdsAny(owner: Owner): boolean {
    return this.owners.has(owner);
  }

  /** The first lock of another owner that stands in the way of `wanted`, in its full extent. */
  conflict(wanted: Lock<Owner>): Lock<Owner> | undefined {
    const exclusive = this.trees.exclusive.firstOfOthers(wanted);
    const shared = wanted.mode === 'exclusive' ? this.trees.shared.firstOfOthers(wanted) : undefined;
    const first = shared && (!exclusive || shared.start < exclusive.start) ? shared : exclusive;
    return first && { start: first.start, end: first.end, mode: first.mode, owner: first.owner };
  }

  /** How many more locks there would be after the change. It may be negative, and is 2 at most. */
  growthBy(change: Change<Owner>): number {
    const old = this.touchedBy(change);
    return replacements(old, change).length - old.length;
  }

  /** Replaces whatever the owner held in the range. There must be no conflict. Returns the growth. */
  lock(lock: Lock<Owner>): number {
    return this.apply(lock);
  }

  /** Returns the growth. */
  unlock(owner: Owner, { start, end }: Range): number {
    return this.apply({ owner, mode: undefined, start, end });
  }

  private apply(change: Change<Owner>): number {
    const { owner } = change;
    const old = this.touchedBy(change);
    const fresh = replacements(old, change);
    const own = this.owners.get(owner) ?? new BTreeEx<bigint, Held<Owner>>(undefined, compare);
    for (const held of old) {
      own.delete(held.end);
      this.trees[held.mode].delete(held);
    }
    for (const { start, end, mode } of fresh) {
      const held = { start, end, mode, owner, serial: this.serial++ };
      own.set(end, held);
      this.trees[mode].add(held);
    }
    if (own.size > 0) this.owners.set(owner, own);
    else this.owners.delete(owner);
    return fresh.length - old.length;
  }

  /** Those that only touch the range are taken too, because they may merge with it. */
  private touchedBy({ owner, start, end }: Change<Owner>): Held<Owner>[] {
    const touched: Held<Owner>[] = [];
    for (const held of this.owners.get(owner)?.values(start) ?? []) {
      if (held.start > end) break;
      touched.push(held);
    }
    return touched;
  }
}

/** What is left of the first and the last of `old` outside the change, and the change itself, merged where they are alike. */
function replacements<Owner>(old: readonly Lock<Owner>[], change: Change<Owner>): Lock<Owner>[] {
  const [first, last] = [old[0], old.at(-1)];
  const { mode, owner } = change;
  const start = first && first.mode === mode ? minOf(first.start, change.start) : change.start;
  const end = last && last.mode === mode ? maxOf(last.end, change.end) : change.end;
  const locks: Lock<Owner>[] = mode ? [{ start, end, mode, owner }] : [];
  if (first && first.start < start) locks.push({ ...first, end: start });
  if (last && last.end > end) locks.push({ ...last, start: end });
  return locks;
}
