/** Who may do what, by the mode or the ACL. Pure functions. */
import { ACE_FLAGS, type Ace, NfsError, RIGHTS } from '@weft/nfs';
import type { User } from '@weft/rpc';
import type { Inode } from '../store/schema.ts';
import { EVERYONE, EVERYONES_RIGHTS, evaluate, GROUP, OWNER, OWNERS_RIGHTS, rightsOfBits } from './acl.ts';

export const READ = RIGHTS.read;
export const WRITE = RIGHTS.write;
/** For a directory, to search it. */
export const EXECUTE = RIGHTS.execute;

export const SET_UID = 0o4000;
export const SET_GID = 0o2000;
export const STICKY = 0o1000;
const GROUP_EXECUTE = 0o010;
const ANY_EXECUTE = 0o111;

export const ADMINISTRATOR: User = { uid: 0, gid: 0, groups: [] };

export type Guarded = Pick<Inode, 'type' | 'mode' | 'uid' | 'gid' | 'acl'>;

export function isRoot(user: User): boolean {
  return user.uid === 0;
}

export function isInGroup(user: User, gid: number): boolean {
  return user.gid === gid || user.groups.includes(gid);
}

export function actsAsOwner(user: User, inode: Guarded): boolean {
  return isRoot(user) || user.uid === inode.uid;
}

/** Whether `user` has all of `wanted`. Without an ACL, only the first class that matches counts: owner, group or other. */
export function may(user: User, inode: Guarded, wanted: number): boolean {
  if (isRoot(user)) return (wanted & EXECUTE) === 0 || inode.type === 'directory' || (inode.mode & ANY_EXECUTE) !== 0;
  const isOwner = user.uid === inode.uid;
  const allowed = inode.acl
    ? verdictOfAcl(user, inode).allowed
    : rightsOfBits(inode.mode >> (isOwner ? 6 : isInGroup(user, inode.gid) ? 3 : 0), inode.type === 'directory');
  return ((allowed | (isOwner ? OWNERS_RIGHTS : EVERYONES_RIGHTS)) & wanted) === wanted;
}

function verdictOfAcl(user: User, { acl, uid, gid }: Guarded): ReturnType<typeof evaluate> {
  return evaluate(acl?.entries ?? [], ({ who, flags }: Ace) => {
    if (who === EVERYONE) return true;
    if (who === OWNER) return user.uid === uid;
    if (who === GROUP) return isInGroup(user, gid);
    return flags & ACE_FLAGS.isGroup ? isInGroup(user, Number(who)) : user.uid === Number(who);
  });
}

/** The right to add a name for a file of this type to a directory. */
export function rightToAdd(type: Inode['type']): number {
  return type === 'directory' ? RIGHTS.append : WRITE;
}

/** Where its ACL is silent on removing names, the right to add them is enough (RFC 8881 §6.2.1.3.2). */
export function mayRemoveFrom(user: User, directory: Guarded): boolean {
  if (may(user, directory, RIGHTS.deleteChild)) return true;
  return may(user, directory, WRITE) && !(verdictOfAcl(user, directory).denied & RIGHTS.deleteChild);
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
  requirePermission(user, directory, EXECUTE);
  const ofFile = file.acl && verdictOfAcl(user, file);
  if (ofFile && ofFile.allowed & RIGHTS.delete) return;
  const isDenied = ofFile && ofFile.denied & RIGHTS.delete;
  if (!(isDenied ? may(user, directory, RIGHTS.deleteChild) : mayRemoveFrom(user, directory)))
    throw new NfsError('ACCESS');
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
