import type { SlotId } from '@weft/cluster';
import type { User } from '@weft/rpc';
import type { Inode } from '../store/schema.ts';
import { inheritedAcl, inheritedPermissions } from './acl.ts';
import { type AttributeChanges, withChanges } from './attribute-changes.ts';
import { type Blueprint, newInode } from './inode.ts';
import { SET_GID } from './permissions.ts';

const DEFAULT_MODES = { directory: 0o755, symlink: 0o777, other: 0o644 };

/** For an exclusive create that has no attributes, which its client sets next. An inherited ACL is not cut down meanwhile. */
export const UNTIL_SET: AttributeChanges = { mode: 0o777, umask: 0o177 };

/** A new inode, with what it asks for and what it inherits from `parent`. */
export function childOf(
  user: User,
  parent: Inode,
  blueprint: Blueprint,
  changes: AttributeChanges,
  firstSlot: SlotId,
  now: bigint,
): Inode {
  const { kind } = blueprint;
  const isDirectory = kind === 'directory';
  const inheritsGroup = (parent.mode & SET_GID) !== 0;
  const mode = DEFAULT_MODES[isDirectory || kind === 'symlink' ? kind : 'other'];
  const owner = { mode, uid: user.uid, gid: inheritsGroup ? parent.gid : user.gid };
  let inode = withChanges(user, newInode(blueprint, owner, firstSlot, now), changes, now);
  if (kind === 'symlink') return { ...inode, mode, acl: undefined };
  if (parent.attributeOf !== undefined) return { ...inode, acl: undefined, attributeOf: parent.attributeOf };
  const inherited = changes.acl ? undefined : inheritedAcl(parent.acl, isDirectory);
  if (inherited) inode = { ...inode, ...inheritedPermissions(inherited, inode.mode, changes, isDirectory) };
  return isDirectory && inheritsGroup ? { ...inode, mode: inode.mode | SET_GID } : inode;
}
