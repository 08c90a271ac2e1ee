import { type FileId, firstSlotOf, ROOT_ID, type SlotId } from '@weft/cluster';
import { type ChangeInfo, NfsError, RIGHTS } from '@weft/nfs';
import type { User } from '@weft/rpc';
import { defined, wallClockNs } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { MetadataStore } from '../store/metadata-store.ts';
import { entries, type Inode, inodes, type NameRecord, names, orphans, totals } from '../store/schema.ts';
import type { Transaction } from '../store/transaction.ts';
import type { AttributeChanges } from './attribute-changes.ts';
import type { Name } from './component-name.ts';
import { childOf } from './creation.ts';
import { type Blueprint, FIRST_COOKIE, loadInode, newInode, requireDirectory } from './inode.ts';
import { addLink, allocateId, destroy, keepAsOrphan, type Link, removeLink } from './links.ts';
import { EXECUTE, READ, requireMayUnlink, requirePermission, rightToAdd, STICKY, WRITE } from './permissions.ts';

const MAX_SYMLINK_BYTES = 4095;
/** They are destroyed with their file, in one transaction. */
const MAX_NAMED_ATTRIBUTES = 256;

/** Where exports divide the tree. Nothing is renamed or linked across such a line. */
export interface Boundaries {
  /** An export's directory, and those above it, keep their names. */
  isPinned(file: FileId): boolean;
  /** Whether the file is in the export that the directory is in. */
  areTogether(file: FileId, directory: FileId): boolean;
  exportRootOf(directory: FileId): FileId;
}

const UNDIVIDED: Boundaries = { isPinned: () => false, areTogether: () => true, exportRootOf: () => ROOT_ID };

/** What the namespace needs to know from outside it, and to tell. */
export interface Surroundings {
  readonly slots: number;
  isDiskFull(): boolean;
  /** Whether a file is open, or may be about to be reclaimed. */
  isInUse(file: FileId): boolean;
  /** Such a directory stays empty, and only an administrator takes it away. */
  isReferral(file: FileId): boolean;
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
    private readonly boundaries = UNDIVIDED,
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
    const { home, attributeOf } = this.searchable(user, directory);
    const parent = attributeOf ?? home?.directory;
    if (parent === undefined) throw new NfsError('NOENT');
    return parent;
  }

  /** The directory of a file's named attributes (RFC 8881 §5.3). */
  attributeDirectory(user: User, file: FileId, creates: boolean): FileId {
    const inode = this.inode(file);
    if (inode.attributeOf !== undefined) throw new NfsError('WRONG_TYPE');
    if (inode.attributeDirectory !== undefined) return inode.attributeDirectory;
    if (!creates) throw new NfsError('NOENT');
    requirePermission(user, inode, RIGHTS.writeNamedAttributes);
    if (this.surroundings.isDiskFull()) throw new NfsError('NOSPC');
    return this.store.transact((transaction) => {
      const directory = allocateId(transaction);
      const blank = newInode({ kind: 'directory' }, inode, 0 as SlotId, wallClockNs());
      transaction.put(inodes, directory, { ...blank, links: 2, attributeOf: file });
      transaction.put(inodes, file, { ...inode, attributeDirectory: directory });
      return directory;
    });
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
    const { kind, target } = blueprint;
    const parent = this.requireRoomFor(user, link, kind);
    if (parent.attributeOf !== undefined && kind !== 'file') throw new NfsError('WRONG_TYPE');
    if (parent.attributeOf !== undefined && parent.entries >= MAX_NAMED_ATTRIBUTES) throw new NfsError('NOSPC');
    if (target === '') throw new NfsError('INVAL');
    if (target !== undefined && target.length > MAX_SYMLINK_BYTES) throw new NfsError('NAMETOOLONG');
    if ((kind === 'block' || kind === 'character') && user.uid !== 0) throw new NfsError('PERM');

    const file = this.store.transact((transaction) => {
      const now = wallClockNs();
      const file = allocateId(transaction);
      const inode = childOf(user, parent, blueprint, changes, firstSlotOf(file, this.surroundings.slots), now);
      transaction.event = { kind: 'created', file, ...link };
      addLink(transaction, link, file, inode, now);
      return file;
    });
    return { file, change: this.changeSince(link.directory, parent) };
  }

  link(user: User, file: FileId, link: Link): ChangeInfo {
    const inode = this.inode(file);
    if (inode.type === 'directory') throw new NfsError('ISDIR');
    const parent = this.requireRoomFor(user, link, inode.type);
    if ((inode.attributeOf ?? parent.attributeOf) !== undefined) throw new NfsError('XDEV');
    if (inode.links === 0) throw new NfsError('NOENT');
    this.requireTogether(file, link.directory);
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
    this.requireNoReferral(record.file);
    this.requireUnpinned(record.file);
    if (inode.entries > 0) throw new NfsError('NOTEMPTY');
    this.store.transact((transaction) => {
      transaction.event = { kind: 'removed', file: record.file, ...link };
      this.unlink(transaction, link, record, wallClockNs());
    });
    return this.changeSince(link.directory, parent);
  }

  rename(user: User, from: Link, to: Link): { source: ChangeInfo; target: ChangeInfo } {
    this.requireTogether(from.directory, to.directory);
    const source = this.searchable(user, from.directory);
    const target = this.searchable(user, to.directory);
    const moved = this.existing(user, from);
    const replaced = this.store.get(names, to);
    if (source.attributeOf !== target.attributeOf) throw new NfsError('XDEV');
    if (replaced?.file !== moved.file) {
      const inode = this.inode(moved.file);
      requireMayUnlink(user, source, inode);
      requirePermission(user, target, rightToAdd(inode.type));
      for (const file of [moved.file, to.directory, replaced?.file ?? moved.file]) this.requireNoReferral(file);
      for (const file of [moved.file, replaced?.file ?? moved.file]) this.requireUnpinned(file);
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
      this.discard(transaction, file, inode);
    });
  }

  /** Ask before any name is looked up, since a user of one export may be another in the next. */
  requireTogether(file: FileId, directory: FileId): void {
    if (!this.boundaries.areTogether(file, directory)) throw new NfsError('XDEV');
  }

  requireUnpinned(file: FileId): void {
    if (this.boundaries.isPinned(file)) throw new NfsError('ACCESS');
  }

  private unlink(transaction: Transaction, link: Link, record: NameRecord, now: bigint): void {
    const { file } = record;
    const inode = removeLink(transaction, link, record, now);
    if (inode.type !== 'directory' && inode.links > 0) transaction.put(inodes, file, inode);
    else if (inode.type === 'file' && this.surroundings.isInUse(file)) {
      const { directory } = link;
      keepAsOrphan(transaction, file, inode, { directory, exportRoot: this.boundaries.exportRootOf(directory) });
    } else this.discard(transaction, file, inode);
  }

  private discard(transaction: Transaction, file: FileId, inode: Inode): void {
    const { attributeDirectory: directory } = inode;
    if (directory !== undefined) {
      for (const [{ cookie }, entry] of this.store.list(entries, { directory, cookie: 0 }, MAX_NAMED_ATTRIBUTES))
        this.unlink(transaction, { directory, name: entry.name as Name }, { file: entry.file, cookie }, wallClockNs());
      destroy(transaction, directory, loadInode(transaction, directory));
    }
    if (destroy(transaction, file, inode)) this.surroundings.onCut(file);
  }

  private requireNoReferral(file: FileId): void {
    if (this.surroundings.isReferral(file)) throw new NfsError('ACCESS');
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
  private requireRoomFor(user: User, link: Link, type: Inode['type']): Inode {
    const parent = this.searchable(user, link.directory);
    if (this.store.get(names, link)) throw new NfsError('EXIST');
    requirePermission(user, parent, rightToAdd(type));
    this.requireNoReferral(link.directory);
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
