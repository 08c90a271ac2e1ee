/** POSIX permission rules, as pure functions. */
import { NfsError } from '@weft/nfs';
import type { User } from '@weft/rpc';
import type { Inode } from '../store/schema.ts';

export const READ = 4;
export const WRITE = 2;
/** For a directory, to search it. */
export const EXECUTE = 1;

export const SET_UID = 0o4000;
export const SET_GID = 0o2000;
export const STICKY = 0o1000;
const GROUP_EXECUTE = 0o010;
const ANY_EXECUTE = 0o111;

type Guarded = Pick<Inode, 'type' | 'mode' | 'uid' | 'gid'>;

export function isRoot(user: User): boolean {
  return user.uid === 0;
}

export function isInGroup(user: User, gid: number): boolean {
  return user.gid === gid || user.groups.includes(gid);
}

export function actsAsOwner(user: User, inode: Guarded): boolean {
  return isRoot(user) || user.uid === inode.uid;
}

/** Whether `user` has all of `wanted`. Only the first class that matches counts: owner, group or other. */
export function may(user: User, inode: Guarded, wanted: number): boolean {
  if (isRoot(user)) return (wanted & EXECUTE) === 0 || inode.type === 'directory' || (inode.mode & ANY_EXECUTE) !== 0;
  const shift = user.uid === inode.uid ? 6 : isInGroup(user, inode.gid) ? 3 : 0;
  return ((inode.mode >> shift) & wanted) === wanted;
}

export function requirePermission(user: User, inode: Guarded, wanted: number): void {
  if (!may(user, inode, wanted)) throw new NfsError('ACCESS');
}

/** A client has to read a program in order to run it, so execute permission is enough (RFC 8881 §18.1.3). */
export function mayTransfer(user: User, file: Guarded, mode: 'read' | 'write'): boolean {
  return mode === 'write' ? may(user, file, WRITE) : may(user, file, READ) || may(user, file, EXECUTE);
}

/** In a sticky directory, only the owner of a file or of the directory can take the file's name away. */
export function requireMayUnlink(user: User, directory: Guarded, file: Guarded): void {
  requirePermission(user, directory, WRITE | EXECUTE);
  if (directory.mode & STICKY && !actsAsOwner(user, directory) && !actsAsOwner(user, file)) throw new NfsError('PERM');
}

/** The set-group-ID bit of a file that its group cannot execute confers nothing, and stays. */
export function withoutSetId(mode: number): number {
  return mode & ~(SET_UID | (mode & GROUP_EXECUTE ? SET_GID : 0));
}

/** The mode that a file has once `user` has written to it or truncated it. */
export function modeAfterWrite(user: User, file: Guarded): number {
  return isRoot(user) ? file.mode : withoutSetId(file.mode);
}
