import { type FileId, firstSlotOf, type Striping } from '@weft/cluster';
import { maxOf, minOf, wallClockNs } from '@weft/runtime';
import { extentOf, type Sighted } from '../check/census.ts';
import { modified, resized, withWrites } from '../namespace/inode.ts';
import { adopt } from '../namespace/lost-and-found.ts';
import { cuts, inodes } from '../store/schema.ts';
import type { Transaction } from '../store/transaction.ts';

/** How far a data server's clock may be behind without a new write being taken for one that was truncated away. */
const SKEW_NS = 10_000_000_000n;

/** How a file on the data servers differs from the restored metadata. docs/recovery.md says what each means. */
export interface Difference {
  readonly kind: 'new' | 'changed' | 'shorter' | 'emptied';
  readonly sizeBefore: bigint;
  readonly size: bigint;
}

export interface Circumstances {
  readonly striping: Striping;
  /** The metadata knows of nothing later. */
  readonly takenAtNs: bigint;
  /** The slots of which no copy was listed. */
  readonly unavailable: ReadonlySet<number>;
}

/** Makes a file's metadata fit what the data servers hold, and never the other way round. */
export function reconcile(
  transaction: Transaction,
  file: FileId,
  sighted: readonly Sighted[],
  { striping, takenAtNs, unavailable }: Circumstances,
): Difference | undefined {
  const inode = transaction.get(inodes, file);
  const firstSlot = inode?.firstSlot ?? firstSlotOf(file, striping.geometry.slots);
  const { end, storedBytes } = extentOf(striping, firstSlot, sighted);
  const modifiedAtNs = sighted.reduce((latest, each) => maxOf(latest, each.modifiedAtNs), 0n);

  const isListed = (upTo: bigint): boolean =>
    unavailable.size === 0 || !striping.slotsBetween(firstSlot, 0n, upTo).some((slot) => unavailable.has(slot));

  const owed = transaction.get(cuts, file);
  if (owed) {
    // Made now, the cut could take what has been written since. But nothing is written until all of it has been made.
    const isOld = (each: Sighted): boolean => each.modifiedAtNs < takenAtNs - SKEW_NS;
    const isUncut = (each: Sighted): boolean =>
      isOld(each) && each.length > striping.componentLength(firstSlot, each.slot, owed.keep);
    if (!inode || sighted.some(isUncut) || (isListed(owed.upTo) && sighted.every(isOld))) return undefined;
    transaction.delete(cuts, file);
  }
  if (!inode) {
    adopt(transaction, file, { firstSlot, end, storedBytes, modifiedAtNs });
    return { kind: 'new', sizeBefore: 0n, size: end };
  }

  const hasShrunk = storedBytes < inode.storedBytes && isListed(inode.size);
  if (!hasShrunk && end <= inode.size && modifiedAtNs <= takenAtNs) return undefined;
  // With its old size, a file that has lost its end would read as zeros there.
  const cut = hasShrunk
    ? resized(modified(inode, minOf(wallClockNs(), maxOf(takenAtNs, modifiedAtNs))), minOf(inode.size, end))
    : inode;
  const written = withWrites(cut, { end, writtenAtNs: modifiedAtNs, bytes: storedBytes, growth: 0n, mayBeKnown: true });
  // Clients may have seen any change attribute up to the present.
  transaction.put(inodes, file, { ...written, storedBytes, change: maxOf(written.change, wallClockNs()) });
  const kind = !hasShrunk ? 'changed' : storedBytes === 0n ? 'emptied' : 'shorter';
  return { kind, sizeBefore: inode.size, size: written.size };
}
