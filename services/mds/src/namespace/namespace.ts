import { type FileId, firstSlotOf, ROOT_ID, type SlotId } from '@weft/cluster';
import { type ChangeInfo, NfsError } from '@weft/nfs';
import type { User } from '@weft/rpc';
import { defined, wallClockNs } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { MetadataStore } from '../store/metadata-store.ts';
import { entries, type Inode, inodes, type NameRecord, names, orphans, totals } from '../store/schema.ts';
import type { Transaction } from '../store/transaction.ts';
import { type AttributeChanges, withChanges } from './attribute-changes.ts';
import { type Blueprint, FIRST_COOKIE, loadInode, newInode, requireDirectory } from './inode.ts';
import { addLink, destroy, keepAsOrphan, type Link, removeLink } from './links.ts';
import { EXECUTE, READ, requireMayUnlink, requirePermission, SET_GID, STICKY, WRITE } from './permissions.ts';

const MAX_SYMLINK_BYTES = 4095;
const DEFAULT_MODES = { directory: 0o755, symlink: 0o777, other: 0o644 };

/** What the namespace needs to know from outside it, and to tell. */
export interface Surroundings {
  readonly slots: number;
  isDiskFull(): boolean;
  /** Whether a file is open, or may be about to be reclaimed. */
  isInUse(file: FileId): boolean;
  /** A cut was recorded for the file. */
  onCut(file: FileId): void;
}

export interface ListedEntry {
  readonly cookie: number;
  readonly name: Bytes;
  readonly file: FileId;
}

/** A POSIX tree of names and inodes. It knows no protocol and no data server, and every method is atomic. */
export class Namespace {
  constructor(
    private readonly store: MetadataStore,
    private readonly surroundings: Surroundings,
  ) {
    if (store.get(totals, undefined)) return;
    store.transact((transaction) => {
      const root = newInode(
        { kind: 'directory' },
        { mode: STICKY | 0o777, uid: 0, gid: 0 },
        0 as SlotId,
        wallClockNs(),
      );
      transaction.put(inodes, ROOT_ID, { ...root, links: 2 });
      transaction.put(totals, undefined, { nextFileId: (ROOT_ID + 1) as FileId, files: 1 });
    });
  }

  get fileCount(): number {
    return defined(this.store.get(totals, undefined), 'the totals').files;
  }

  inode(id: FileId): Inode {
    return loadInode(this.store, id);
  }

  find(user: User, link: Link): FileId | undefined {
    this.searchable(user, link.directory);
    return this.store.get(names, link)?.file;
  }

  lookup(user: User, link: Link): FileId {
    return this.existing(user, link).file;
  }

  parent(user: User, directory: FileId): FileId {
    const { home } = this.searchable(user, directory);
    if (!home) throw new NfsError('NOENT');
    return home.directory;
  }

  /** Up to `limit` entries that follow the one that had `cookie`, or the first ones for a cookie of 0. */
  list(user: User, directory: FileId, cookie: number, limit: number): ListedEntry[] {
    const inode = this.inode(directory);
    if (inode.type !== 'directory') throw new NfsError('NOTDIR');
    requirePermission(user, inode, READ);
    if (cookie !== 0 && (cookie < FIRST_COOKIE || cookie >= inode.nextCookie)) throw new NfsError('BAD_COOKIE');
    return this.store
      .list(entries, { directory, cookie: cookie + 1 }, limit)
      .map(([position, { file, name }]) => ({ cookie: position.cookie, name, file }));
  }

  create(
    user: User,
    link: Link,
    blueprint: Blueprint,
    changes: AttributeChanges,
  ): { file: FileId; change: ChangeInfo } {
    const parent = this.requireRoomFor(user, link);
    const { kind, target } = blueprint;
    if (target === '') throw new NfsError('INVAL');
    if (target !== undefined && target.length > MAX_SYMLINK_BYTES) throw new NfsError('NAMETOOLONG');
    if ((kind === 'block' || kind === 'character') && user.uid !== 0) throw new NfsError('PERM');

    const now = wallClockNs();
    const counts = defined(this.store.get(totals, undefined), 'the totals');
    const file = counts.nextFileId;
    const inheritsGroup = (parent.mode & SET_GID) !== 0;
    const mode = DEFAULT_MODES[kind === 'directory' || kind === 'symlink' ? kind : 'other'];
    const owner = { mode, uid: user.uid, gid: inheritsGroup ? parent.gid : user.gid };
    let inode = withChanges(
      user,
      newInode(blueprint, owner, firstSlotOf(file, this.surroundings.slots), now),
      changes,
      now,
    );
    if (kind === 'symlink') inode = { ...inode, mode };
    if (kind === 'directory' && inheritsGroup) inode = { ...inode, mode: inode.mode | SET_GID };

    this.store.transact((transaction) => {
      transaction.event = { kind: 'created', file, ...link };
      transaction.put(totals, undefined, { nextFileId: (file + 1) as FileId, files: counts.files + 1 });
      addLink(transaction, link, file, inode, now);
    });
    return { file, change: this.changeSince(link.directory, parent) };
  }

  link(user: User, file: FileId, link: Link): ChangeInfo {
    const inode = this.inode(file);
    if (inode.type === 'directory') throw new NfsError('ISDIR');
    const parent = this.requireRoomFor(user, link);
    if (inode.links === 0) throw new NfsError('NOENT');
    this.store.transact((transaction) => {
      transaction.event = { kind: 'linked', file, ...link };
      addLink(transaction, link, file, inode, wallClockNs());
    });
    return this.changeSince(link.directory, parent);
  }

  remove(user: User, link: Link): ChangeInfo {
    const record = this.existing(user, link);
    const parent = this.inode(link.directory);
    const inode = this.inode(record.file);
    requireMayUnlink(user, parent, inode);
    if (inode.entries > 0) throw new NfsError('NOTEMPTY');
    this.store.transact((transaction) => {
      transaction.event = { kind: 'removed', file: record.file, ...link };
      this.unlink(transaction, link, record, wallClockNs());
    });
    return this.changeSince(link.directory, parent);
  }

  rename(user: User, from: Link, to: Link): { source: ChangeInfo; target: ChangeInfo } {
    const source = this.searchable(user, from.directory);
    const target = this.searchable(user, to.directory);
    const moved = this.existing(user, from);
    const replaced = this.store.get(names, to);
    if (replaced?.file !== moved.file) {
      const inode = this.inode(moved.file);
      requireMayUnlink(user, source, inode);
      requirePermission(user, target, WRITE);
      if (inode.type === 'directory' && from.directory !== to.directory) {
        if (this.isWithin(to.directory, moved.file)) throw new NfsError('INVAL');
        // Its ".." changes.
        requirePermission(user, inode, WRITE);
      }
      if (replaced) requireReplaceable(user, target, this.inode(replaced.file), inode);
      this.store.transact((transaction) => {
        const now = wallClockNs();
        transaction.event = { kind: 'renamed', file: moved.file, from, to, replaced: replaced?.file };
        if (replaced) this.unlink(transaction, to, replaced, now);
        addLink(transaction, to, moved.file, removeLink(transaction, from, moved, now), now, replaced?.cookie);
      });
    }
    return { source: this.changeSince(from.directory, source), target: this.changeSince(to.directory, target) };
  }

  /** Destroys a file that has no name, once nothing uses it. */
  collect(file: FileId): void {
    const inode = this.store.get(inodes, file);
    if (!inode || inode.links > 0 || this.surroundings.isInUse(file)) return;
    this.store.transact((transaction) => {
      transaction.delete(orphans, file);
      if (destroy(transaction, file, inode)) this.surroundings.onCut(file);
    });
  }

  private unlink(transaction: Transaction, link: Link, record: NameRecord, now: bigint): void {
    const { file } = record;
    const inode = removeLink(transaction, link, record, now);
    if (inode.type !== 'directory' && inode.links > 0) transaction.put(inodes, file, inode);
    else if (inode.type === 'file' && this.surroundings.isInUse(file)) keepAsOrphan(transaction, file, inode);
    else if (destroy(transaction, file, inode)) this.surroundings.onCut(file);
  }

  private searchable(user: User, directory: FileId): Inode {
    const inode = requireDirectory(this.inode(directory));
    requirePermission(user, inode, EXECUTE);
    return inode;
  }

  private existing(user: User, link: Link): NameRecord {
    this.searchable(user, link.directory);
    const record = this.store.get(names, link);
    if (!record) throw new NfsError('NOENT');
    return record;
  }

  /** Checks that `user` can add the name, and returns its directory. */
  private requireRoomFor(user: User, link: Link): Inode {
    const parent = this.searchable(user, link.directory);
    if (this.store.get(names, link)) throw new NfsError('EXIST');
    requirePermission(user, parent, WRITE);
    if (this.surroundings.isDiskFull()) throw new NfsError('NOSPC');
    return parent;
  }

  private isWithin(directory: FileId, ancestor: FileId): boolean {
    let at: FileId | undefined = directory;
    while (at !== undefined && at !== ancestor) at = this.inode(at).home?.directory;
    return at !== undefined;
  }

  private changeSince(directory: FileId, before: Inode): ChangeInfo {
    return { atomic: true, before: before.change, after: this.inode(directory).change };
  }
}

function requireReplaceable(user: User, directory: Inode, replaced: Inode, by: Inode): void {
  requireMayUnlink(user, directory, replaced);
  if ((replaced.type === 'directory') !== (by.type === 'directory')) throw new NfsError('EXIST');
  if (replaced.entries > 0) throw new NfsError('NOTEMPTY');
}
