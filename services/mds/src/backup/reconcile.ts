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
  /** Whether a copy of every slot was listed. */
  readonly isComplete: boolean;
}

/** Makes a file's metadata fit what the data servers hold, and never the other way round. */
export function reconcile(
  transaction: Transaction,
  file: FileId,
  sighted: readonly Sighted[],
  { striping, takenAtNs, isComplete }: Circumstances,
): Difference | undefined {
  const inode = transaction.get(inodes, file);
  const firstSlot = inode?.firstSlot ?? firstSlotOf(file, striping.geometry.slots);
  const { end, storedBytes } = extentOf(striping, firstSlot, sighted);
  const modifiedAtNs = sighted.reduce((latest, each) => maxOf(latest, each.modifiedAtNs), 0n);

  if (transaction.get(cuts, file)) {
    // The cut was still to be made then. Made now, it could take what has been written since.
    if (!inode || (isComplete && modifiedAtNs < inode.metadataTime - SKEW_NS)) return undefined;
    transaction.delete(cuts, file);
  }
  if (!inode) {
    adopt(transaction, file, { firstSlot, end, storedBytes, modifiedAtNs });
    return { kind: 'new', sizeBefore: 0n, size: end };
  }

  const hasShrunk = isComplete && storedBytes < inode.storedBytes;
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
