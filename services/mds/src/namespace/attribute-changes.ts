/** Who may set which attribute, and what else that changes. Pure functions. */
import { type FlaggedAcl, NfsError, RIGHTS, type SecurityLabel } from '@weft/nfs';
import type { User } from '@weft/rpc';
import type { Inode } from '../store/schema.ts';
import { aclWithMode, modeOfAcl } from './acl.ts';
import { modified, requireRegularFile, resized, touched } from './inode.ts';
import {
  actsAsOwner,
  isInGroup,
  isRoot,
  may,
  modeAfterWrite,
  SET_GID,
  SET_UID,
  WRITE,
  withoutSetId,
} from './permissions.ts';

export type TimeChange = 'now' | bigint;

type Notes = NonNullable<Inode['notes']>;
export const NO_NOTES: Notes = { isArchived: false, isHidden: false, isSystem: false, backupTime: 0n };

export interface AttributeChanges {
  readonly mode?: number | undefined;
  /** The bits of `mode` that count, if not all. */
  readonly modeMask?: number | undefined;
  /** Only at creation. */
  readonly umask?: number | undefined;
  readonly acl?: FlaggedAcl | undefined;
  readonly uid?: number | undefined;
  readonly gid?: number | undefined;
  /** The caller checks the right to write, which may come from an open file and not from the mode. */
  readonly size?: bigint | undefined;
  readonly accessTime?: TimeChange | undefined;
  readonly modifyTime?: TimeChange | undefined;
  readonly birthTime?: bigint | undefined;
  readonly notes?: Partial<Notes> | undefined;
  readonly label?: SecurityLabel | undefined;
}

export function changesPermissions({ mode, acl, uid, gid }: AttributeChanges): boolean {
  return mode !== undefined || acl !== undefined || uid !== undefined || gid !== undefined;
}

/** Applies all the changes or, by throwing, none. */
export function withChanges(user: User, before: Inode, changes: AttributeChanges, now: bigint): Inode {
  const { size, accessTime, modifyTime, birthTime, notes } = changes;
  let inode = touched(before, now);
  if (size !== undefined) {
    inode = { ...resized(modified(requireRegularFile(before), now), size), mode: modeAfterWrite(user, before) };
  }
  if (changesPermissions(changes)) inode = withPermissions(user, before, inode, changes);
  if (changes.label) {
    if (!actsAsOwner(user, before)) throw new NfsError('PERM');
    inode = { ...inode, label: changes.label.data === '' ? undefined : changes.label };
  }
  const setsTime = accessTime !== undefined || modifyTime !== undefined || birthTime !== undefined;
  if ((setsTime || notes) && !may(user, before, RIGHTS.writeAttributes)) {
    if (notes || [accessTime, modifyTime, birthTime].some((time) => typeof time === 'bigint'))
      throw new NfsError('PERM');
    if (size === undefined && !may(user, before, WRITE)) throw new NfsError('ACCESS');
  }
  if (accessTime !== undefined) inode = { ...inode, accessTime: accessTime === 'now' ? now : accessTime };
  if (modifyTime !== undefined)
    inode = { ...inode, modifyTime: modifyTime === 'now' ? now : modifyTime, modifyTimeSetAt: now };
  if (birthTime !== undefined) inode = { ...inode, birthTime };
  return notes ? { ...inode, notes: { ...NO_NOTES, ...before.notes, ...notes } } : inode;
}

function withPermissions(user: User, before: Inode, inode: Inode, changes: AttributeChanges): Inode {
  const { uid = before.uid, gid = before.gid, modeMask = 0o7777 } = changes;
  const isDirectory = before.type === 'directory';
  let { mode, acl } = inode;
  if (before.attributeOf !== undefined) throw new NfsError('INVAL');
  if (changes.uid !== undefined || changes.gid !== undefined) {
    // A file can be taken, but only root can give one away.
    const staysOwn = (uid === before.uid || uid === user.uid) && (gid === before.gid || isInGroup(user, gid));
    const isEntitled = actsAsOwner(user, before) || may(user, before, RIGHTS.writeOwner);
    if (!isRoot(user) && !(isEntitled && staysOwn)) throw new NfsError('PERM');
    if (!isDirectory) mode = withoutSetId(mode);
  }
  if ((changes.mode !== undefined || changes.acl) && !may(user, before, RIGHTS.writeAcl)) throw new NfsError('PERM');
  if (changes.mode !== undefined) {
    const asked = (mode & ~modeMask) | (changes.mode & ~(changes.umask ?? 0) & modeMask);
    if (asked & ~mode & (SET_UID | SET_GID) && !actsAsOwner(user, before)) throw new NfsError('PERM');
    mode = asked;
    if (acl && modeMask & 0o777) acl = aclWithMode(acl, mode, isDirectory);
  }
  if (changes.acl) {
    acl = changes.acl;
    mode = (mode & ~0o777) | modeOfAcl(acl.entries);
  }
  if ((changes.mode !== undefined || changes.acl) && !isRoot(user) && !isInGroup(user, gid)) mode &= ~SET_GID;
  return { ...inode, uid, gid, mode, acl };
}
