import type { FileId, Striping } from '@weft/cluster';
import { maxOf, minOf, wallClockNs } from '@weft/runtime';
import { extentOf, type Sighted, startOf } from '../check/census.ts';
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
  const modifiedAtNs = sighted.reduce((latest, each) => maxOf(latest, each.modifiedAtNs), 0n);
  // The file may have been emptied since, and moved to start elsewhere. That no mark was seen says so only if none was missed.
  const seen = startOf(striping, file, sighted);
  const isAsSeen = !inode || seen.hasMark || (modifiedAtNs > takenAtNs && unavailable.size === 0);
  const { firstSlot, hasMark } = isAsSeen ? seen : inode;
  const { end, storedBytes } = extentOf(striping, firstSlot, sighted);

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
    if (end === 0n) return undefined;
    adopt(transaction, file, { firstSlot, hasMark, end, storedBytes, modifiedAtNs });
    return { kind: 'new', sizeBefore: 0n, size: end };
  }

  const hasShrunk = storedBytes < inode.storedBytes && isListed(inode.size);
  if (!hasShrunk && end <= inode.size && modifiedAtNs <= takenAtNs && firstSlot === inode.firstSlot) return undefined;
  // With its old size, a file that has lost its end would read as zeros there.
  const cut = hasShrunk
    ? resized(modified(inode, minOf(wallClockNs(), maxOf(takenAtNs, modifiedAtNs))), minOf(inode.size, end))
    : inode;
  const written = withWrites(cut, { end, writtenAtNs: modifiedAtNs, bytes: storedBytes, growth: 0n, mayBeKnown: true });
  // Clients may have seen any change attribute up to the present.
  transaction.put(inodes, file, {
    ...written,
    firstSlot,
    hasMark,
    storedBytes,
    change: maxOf(written.change, wallClockNs()),
  });
  const kind = !hasShrunk ? 'changed' : storedBytes === 0n ? 'emptied' : 'shorter';
  return { kind, sizeBefore: inode.size, size: written.size };
}
