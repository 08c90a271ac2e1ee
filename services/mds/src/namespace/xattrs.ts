import type { FileId } from '@weft/cluster';
import { type ChangeInfo, NfsError } from '@weft/nfs';
import type { User } from '@weft/rpc';
import { limits, wallClockNs } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { MetadataStore } from '../store/metadata-store.ts';
import { type Inode, inodes, type Xattr, xattrs } from '../store/schema.ts';
import { loadInode, touched } from './inode.ts';
import { actsAsOwner, may, READ, STICKY, WRITE } from './permissions.ts';

/** Linux's own. */
const MAX_NAME_BYTES = 255;
/** What each counts for beside its name and its value. */
const OVERHEAD_BYTES = 24;

const NONE = { nextCookie: 1, entries: [] };

/** The rule of Linux's `user.` attributes. In a sticky directory that anyone can write, anyone could fill them. */
export function mayWriteXattrs(user: User, inode: Inode): boolean {
  if (inode.type !== 'file' && inode.type !== 'directory') return false;
  return may(user, inode, WRITE) && (inode.type === 'file' || !(inode.mode & STICKY) || actsAsOwner(user, inode));
}

/** Extended attributes. The server gives no name a meaning. */
export class Xattrs {
  constructor(
    private readonly store: MetadataStore,
    private readonly isDiskFull: () => boolean,
  ) {}

  /** In the order of their cookies. As in Linux, listing them takes no permission. */
  list(file: FileId): readonly Xattr[] {
    return this.recordOf(file).entries;
  }

  get(user: User, file: FileId, name: Bytes): Bytes {
    requireName(name);
    if (!may(user, loadInode(this.store, file), READ)) throw new NfsError('ACCESS');
    const found = this.list(file).find((each) => each.name === name);
    if (!found) throw new NfsError('NOXATTR');
    return found.value;
  }

  set(user: User, file: FileId, name: Bytes, value: Bytes, how: 'either' | 'create' | 'replace'): ChangeInfo {
    const { nextCookie, entries, old } = this.forChange(user, file, name);
    if (old && how === 'create') throw new NfsError('EXIST');
    if (!old && how === 'replace') throw new NfsError('NOXATTR');
    const entry = { cookie: old?.cookie ?? nextCookie, name, value };
    const changed = old ? entries.with(entries.indexOf(old), entry) : [...entries, entry];
    const bytes = changed.reduce((sum, each) => sum + each.name.length + each.value.length + OVERHEAD_BYTES, 0);
    // All of a file's attributes are one record, which must stay small enough to rewrite.
    const who = `uid ${user.uid}`;
    if (!limits.allows('maxXattrBytes', value.length, who) || !limits.allows('maxXattrBytesPerFile', bytes, who))
      throw new NfsError('XATTR2BIG');
    if (this.isDiskFull()) throw new NfsError('NOSPC');
    return this.save(file, nextCookie + 1, changed);
  }

  remove(user: User, file: FileId, name: Bytes): ChangeInfo {
    const { nextCookie, entries, old } = this.forChange(user, file, name);
    if (!old) throw new NfsError('NOXATTR');
    return this.save(file, nextCookie, entries.toSpliced(entries.indexOf(old), 1));
  }

  private recordOf(file: FileId): { nextCookie: number; entries: readonly Xattr[] } {
    return (loadInode(this.store, file).hasXattrs && this.store.get(xattrs, file)) || NONE;
  }

  private forChange(user: User, file: FileId, name: Bytes) {
    requireName(name);
    if (!mayWriteXattrs(user, loadInode(this.store, file))) throw new NfsError('ACCESS');
    const record = this.recordOf(file);
    return { ...record, old: record.entries.find((each) => each.name === name) };
  }

  private save(file: FileId, nextCookie: number, entries: readonly Xattr[]): ChangeInfo {
    const before = loadInode(this.store, file);
    const after = { ...touched(before, wallClockNs()), hasXattrs: entries.length > 0 };
    this.store.transact((transaction) => {
      transaction.event = { kind: 'attributesSet', file };
      transaction.put(inodes, file, after);
      if (after.hasXattrs) transaction.put(xattrs, file, { nextCookie, entries });
      else transaction.delete(xattrs, file);
    });
    // Writes at data servers may be about to show.
    return { atomic: !before.isDirty, before: before.change, after: after.change };
  }
}

function requireName(name: Bytes): void {
  if (name === '' || name.includes('\0')) throw new NfsError('INVAL');
  if (name.length > MAX_NAME_BYTES) throw new NfsError('NAMETOOLONG');
}
