import { ACCESS_BITS, RIGHTS } from '@weft/nfs';
import type { User } from '@weft/rpc';
import type { Inode } from '../store/schema.ts';
import { EXECUTE, may, mayRemoveFrom, READ, WRITE } from './permissions.ts';

const { read, lookup, modify, extend, delete: remove, execute } = ACCESS_BITS;

/** The bits of ACCESS that mean something for the file's type, and those of them that `user` has. Every version asks alike. */
export function accessOf(user: User, inode: Inode, canWrite: boolean): { supported: number; allowed: number } {
  const possible = canWrite ? ~0 : ~(modify | extend | remove);
  const given = (bits: number, rights: number): number => (may(user, inode, rights) ? bits & possible : 0);
  if (inode.type !== 'directory') {
    const allowed = given(read, READ) | given(modify | extend, WRITE) | given(execute, EXECUTE);
    return { supported: read | modify | extend | execute, allowed };
  }
  const changes =
    given(modify | extend, WRITE) | given(extend, RIGHTS.append) | (mayRemoveFrom(user, inode) ? remove : 0);
  return {
    supported: read | lookup | modify | extend | remove,
    allowed: given(read, READ) | given(lookup | changes, EXECUTE),
  };
}
