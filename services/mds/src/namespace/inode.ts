/** Pure functions on inodes. An inode is never changed in place. */
import { type FileId, MAX_FILE_BYTES, type SlotId } from '@weft/cluster';
import { type DeviceNumber, type FileType, NfsError } from '@weft/nfs';
import { maxOf, minOf } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { type Inode, inodes } from '../store/schema.ts';
import type { Records } from '../store/transaction.ts';
import { aclForAttributes, aclOfMode, modeOfAcl } from './acl.ts';

const BLOCK_BYTES = 4096n;
/** 0 starts a listing, and clients use 1 and 2 for "." and "..". */
export const FIRST_COOKIE = 3;
export const MAX_LINKS = 0x7fff_ffff;

export function loadInode(records: Records, id: FileId): Inode {
  const inode = findInode(records, id);
  if (!inode) throw new NfsError('STALE');
  return inode;
}

/** A named attribute, and the directory of those, come with the permissions that their file gives them now. */
export function findInode(records: Records, id: FileId): Inode | undefined {
  const inode = records.get(inodes, id);
  const base = inode?.attributeOf === undefined ? undefined : records.get(inodes, inode.attributeOf);
  if (!inode || !base) return inode;
  const entries = base.acl?.entries ?? aclOfMode(base.mode, base.type === 'directory');
  const acl = aclForAttributes(entries, inode.type === 'directory');
  return { ...inode, uid: base.uid, gid: base.gid, mode: modeOfAcl(acl.entries), acl };
}

export function requireDirectory(inode: Inode): Inode {
  if (inode.type !== 'directory') throw new NfsError(inode.type === 'symlink' ? 'SYMLINK' : 'NOTDIR');
  return inode;
}

export function requireRegularFile(inode: Inode): Inode {
  if (inode.type === 'file') return inode;
  throw new NfsError(inode.type === 'directory' ? 'ISDIR' : inode.type === 'symlink' ? 'SYMLINK' : 'WRONG_TYPE');
}

/** What to create. */
export interface Blueprint {
  readonly kind: FileType;
  readonly device?: DeviceNumber;
  readonly target?: Bytes;
  readonly verifier?: Bytes;
  readonly isDirty?: boolean;
}

const NO_DEVICE: DeviceNumber = { major: 0, minor: 0 };

/** It has no name yet. */
export function newInode(
  blueprint: Blueprint,
  owner: Pick<Inode, 'mode' | 'uid' | 'gid'>,
  firstSlot: SlotId,
  now: bigint,
): Inode {
  const { kind: type, device = NO_DEVICE, target = '', verifier = '', isDirty = false } = blueprint;
  const isDirectory = type === 'directory';
  return {
    type,
    mode: owner.mode,
    uid: owner.uid,
    gid: owner.gid,
    links: isDirectory ? 1 : 0,
    home: undefined,
    change: now,
    accessTime: now,
    modifyTime: now,
    metadataTime: now,
    birthTime: now,
    modifyTimeSetAt: now,
    size: isDirectory ? BLOCK_BYTES : BigInt(target.length),
    usedBytes: 0n,
    isUsedInDoubt: false,
    storedBytes: 0n,
    firstSlot,
    hasMark: false,
    hasXattrs: false,
    label: undefined,
    acl: undefined,
    notes: undefined,
    attributeDirectory: undefined,
    attributeOf: undefined,
    isDirty,
    verifier,
    entries: 0,
    nextCookie: FIRST_COOKIE,
    device,
    target,
  };
}

/** Marks a change of metadata. The change attribute follows the clock where it can, and rises whatever the clock does. */
export function touched(inode: Inode, now: bigint): Inode {
  return { ...inode, change: maxOf(inode.change + 1n, now), metadataTime: now };
}

/** Marks a change of content. */
export function modified(inode: Inode, now: bigint): Inode {
  return { ...inode, change: maxOf(inode.change + 1n, now), metadataTime: now, modifyTime: now, modifyTimeSetAt: now };
}

export function resized(inode: Inode, size: bigint): Inode {
  if (size > MAX_FILE_BYTES) throw new NfsError('FBIG');
  const storedBytes = maxOf(0n, inode.storedBytes - maxOf(0n, inode.size - size));
  const isUsedInDoubt = size > 0n && (inode.isUsedInDoubt || (size < inode.size && !isDense(inode)));
  return { ...inode, size, usedBytes: minOf(inode.usedBytes, wholeBlocks(size)), isUsedInDoubt, storedBytes };
}

/** What a data server says of a file. */
export interface Writes {
  readonly end: bigint;
  readonly writtenAtNs: bigint;
  readonly bytes: bigint;
  readonly growth: bigint;
  /** They come from looking at the disk, so the inode may already show them. */
  readonly mayBeKnown: boolean;
}

/** A data server reports times to the millisecond, and its file system may keep them more finely. */
const CLOCK_GRAIN_NS = 1_000_000n;

export function withWrites(inode: Inode, { end, writtenAtNs, bytes, growth, mayBeKnown }: Writes): Inode {
  const size = maxOf(inode.size, end);
  // Writes that only lengthen components take their own size, and others are free only in a file without holes.
  const isUsedKnown = isDense(inode) ? bytes >= growth : bytes === growth && bytes % BLOCK_BYTES === 0n;
  const grown = {
    ...inode,
    isUsedInDoubt: inode.isUsedInDoubt || mayBeKnown || !isUsedKnown,
    size,
    usedBytes: minOf(inode.usedBytes + wholeBlocks(bytes), wholeBlocks(size)),
    storedBytes: minOf(inode.storedBytes + growth, size),
  };
  // Clients must drop their caches to be safe, but a time that was set after the writes, as by `cp -p`, stays.
  if (mayBeKnown && writtenAtNs <= inode.modifyTimeSetAt + CLOCK_GRAIN_NS)
    return { ...grown, change: inode.change + 1n };
  const written = modified(grown, maxOf(writtenAtNs, inode.modifyTimeSetAt + 1n));
  // NFSv3 has nothing else to tell a change by.
  return { ...written, metadataTime: maxOf(written.metadataTime, inode.metadataTime + 1n) };
}

function isDense({ usedBytes, size }: Inode): boolean {
  return usedBytes >= size;
}

export function wholeBlocks(bytes: bigint): bigint {
  return ((bytes + BLOCK_BYTES - 1n) / BLOCK_BYTES) * BLOCK_BYTES;
}
