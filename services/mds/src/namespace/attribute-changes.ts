/** Who may set which attribute, and what else that changes. Pure functions. */
import { NfsError, type SecurityLabel } from '@weft/nfs';
import type { User } from '@weft/rpc';
import type { Inode } from '../store/schema.ts';
import { modified, requireRegularFile, resized, touched } from './inode.ts';
import { actsAsOwner, isInGroup, isRoot, may, modeAfterWrite, SET_GID, WRITE, withoutSetId } from './permissions.ts';

export type TimeChange = 'now' | bigint;

export interface AttributeChanges {
  readonly mode?: number | undefined;
  readonly uid?: number | undefined;
  readonly gid?: number | undefined;
  /** The caller checks the right to write, which may come from an open file and not from the mode. */
  readonly size?: bigint | undefined;
  readonly accessTime?: TimeChange | undefined;
  readonly modifyTime?: TimeChange | undefined;
  readonly label?: SecurityLabel | undefined;
}

export function changesPermissions({ mode, uid, gid }: AttributeChanges): boolean {
  return mode !== undefined || uid !== undefined || gid !== undefined;
}

/** Applies all the changes or, by throwing, none. */
export function withChanges(user: User, before: Inode, changes: AttributeChanges, now: bigint): Inode {
  const { size, uid = before.uid, gid = before.gid, mode, accessTime, modifyTime } = changes;
  let inode = touched(before, now);
  if (size !== undefined) {
    inode = { ...resized(modified(requireRegularFile(before), now), size), mode: modeAfterWrite(user, before) };
  }
  if (changes.uid !== undefined || changes.gid !== undefined) {
    const keepsToOwnGroups = uid === before.uid && (gid === before.gid || isInGroup(user, gid));
    if (!isRoot(user) && !(actsAsOwner(user, before) && keepsToOwnGroups)) throw new NfsError('PERM');
    inode = { ...inode, uid, gid, mode: before.type === 'directory' ? inode.mode : withoutSetId(inode.mode) };
  }
  if (mode !== undefined) {
    if (!actsAsOwner(user, before)) throw new NfsError('PERM');
    inode = { ...inode, mode: isRoot(user) || isInGroup(user, gid) ? mode : mode & ~SET_GID };
  }
  if (changes.label) {
    if (!actsAsOwner(user, before)) throw new NfsError('PERM');
    inode = { ...inode, label: changes.label.data === '' ? undefined : changes.label };
  }
  if ((accessTime !== undefined || modifyTime !== undefined) && !actsAsOwner(user, before)) {
    if (typeof accessTime === 'bigint' || typeof modifyTime === 'bigint') throw new NfsError('PERM');
    if (size === undefined && !may(user, before, WRITE)) throw new NfsError('ACCESS');
  }
  if (accessTime !== undefined) inode = { ...inode, accessTime: accessTime === 'now' ? now : accessTime };
  if (modifyTime !== undefined)
    inode = { ...inode, modifyTime: modifyTime === 'now' ? now : modifyTime, modifyTimeSetAt: now };
  return inode;
}
