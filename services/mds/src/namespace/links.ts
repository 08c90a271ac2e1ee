/** Adds and takes away names, keeping the name, the listing, the back link and both inodes in step. No checks. */
import { type FileId, MAX_FILE_BYTES } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import { defined, maxOf, minOf } from '@weft/runtime';
import {
  type Cut,
  cuts,
  entries,
  extraLinks,
  type Inode,
  inodes,
  type LastPlace,
  type NameRecord,
  names,
  orphans,
  totals,
  xattrs,
} from '../store/schema.ts';
import type { Transaction } from '../store/transaction.ts';
import type { Name } from './component-name.ts';
import { loadInode, MAX_LINKS, modified, touched } from './inode.ts';

export interface Link {
  readonly directory: FileId;
  readonly name: Name;
}

/** Counts a new file, and gives it its id. */
export function allocateId(transaction: Transaction): FileId {
  const { nextFileId, files } = defined(transaction.get(totals, undefined), 'the totals');
  transaction.put(totals, undefined, { nextFileId: (nextFileId + 1) as FileId, files: files + 1 });
  return nextFileId;
}

/** `reusedCookie` is that of a name which this one replaces, so that a listing in progress shows the name once. */
export function addLink(
  transaction: Transaction,
  link: Link,
  file: FileId,
  inode: Inode,
  now: bigint,
  reusedCookie?: number,
): void {
  const { directory, name } = link;
  const parent = loadInode(transaction, directory);
  const parentLinks = parent.links + (inode.type === 'directory' ? 1 : 0);
  if (inode.links >= MAX_LINKS || parentLinks > MAX_LINKS) throw new NfsError('MLINK');
  const cookie = reusedCookie ?? parent.nextCookie;
  const position = { directory, cookie };
  transaction.put(names, link, { file, cookie });
  transaction.put(entries, position, { file, name });
  if (inode.home) transaction.put(extraLinks, { file, ...position }, undefined);
  transaction.put(inodes, file, { ...touched(inode, now), links: inode.links + 1, home: inode.home ?? position });
  transaction.put(inodes, directory, {
    ...modified(parent, now),
    links: parentLinks,
    entries: parent.entries + 1,
    nextCookie: Math.max(parent.nextCookie, cookie + 1),
  });
}

/** Returns the file's inode without the link. The caller stores or destroys it. */
export function removeLink(transaction: Transaction, link: Link, { file, cookie }: NameRecord, now: bigint): Inode {
  const { directory } = link;
  const parent = loadInode(transaction, directory);
  const inode = loadInode(transaction, file);
  const isHome = inode.home?.directory === directory && inode.home.cookie === cookie;
  transaction.delete(names, link);
  transaction.delete(entries, { directory, cookie });
  if (!isHome) transaction.delete(extraLinks, { file, directory, cookie });
  transaction.put(inodes, directory, {
    ...modified(parent, now),
    links: parent.links - (inode.type === 'directory' ? 1 : 0),
    entries: parent.entries - 1,
  });
  return { ...touched(inode, now), links: inode.links - 1, home: isHome ? undefined : inode.home };
}

/** Deletes an inode that has no name. Returns whether it leaves bytes on data servers. */
export function destroy(transaction: Transaction, file: FileId, inode: Inode): boolean {
  const counts = defined(transaction.get(totals, undefined), 'the totals');
  transaction.put(totals, undefined, { ...counts, files: counts.files - 1 });
  transaction.delete(inodes, file);
  if (inode.hasXattrs) transaction.delete(xattrs, file);
  if (inode.type !== 'file' || (inode.size === 0n && !inode.isDirty && !inode.hasMark)) return false;
  addCut(transaction, file, {
    firstSlot: inode.firstSlot,
    keep: 0n,
    upTo: inode.isDirty ? MAX_FILE_BYTES : inode.size,
  });
  return true;
}

export function keepAsOrphan(transaction: Transaction, file: FileId, inode: Inode, place: LastPlace): void {
  transaction.put(inodes, file, inode);
  transaction.put(orphans, file, place);
}

/** Nothing is written to a file while it has a cut, so two cuts can be done as one. */
export function addCut(transaction: Transaction, file: FileId, cut: Cut): void {
  const { firstSlot, keep, upTo } = transaction.get(cuts, file) ?? cut;
  transaction.put(cuts, file, { firstSlot, keep: minOf(keep, cut.keep), upTo: maxOf(upTo, cut.upTo) });
}
