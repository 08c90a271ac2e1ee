/** Everything that the metadata server stores. Changing a record here is a new `FORMAT_VERSION`, with a migration. */
import { type FileId, ROOT_ID, type SlotId } from '@weft/cluster';
import { deviceNumber, fileType, flaggedAcl, nsOfTime, securityLabel, time, timeOfNs } from '@weft/nfs';
import type { Principal } from '@weft/nfs-server';
import {
  array,
  type Bytes,
  bool,
  type Codec,
  type Infer,
  i64,
  mapped,
  nothing,
  opaque,
  optional,
  struct,
  text,
  u32,
  u53,
  u64,
  union,
} from '@weft/xdr';
import { principal } from './principal.ts';
import { type ListedTable, numberAt, numberedTable, numberKey, type Table } from './table.ts';

export const FORMAT_VERSION = 1;

const fileId = u53 as Codec<FileId>;
const slotId = u32 as Codec<SlotId>;
/** Nanoseconds since 1970. A client can set a time that 64 bits of them do not hold. */
const clientTime = mapped(time, nsOfTime, timeOfNs);

/** Where a name is: its directory, and its place in that directory's listing. */
const position = struct({ directory: fileId, cookie: u53 });
export type Position = Infer<typeof position>;

const inode = struct({
  type: fileType,
  mode: u32,
  uid: u32,
  gid: u32,
  links: u32,
  /** One of the names, and a directory's only one. The others are in `extraLinks`. */
  home: optional(position),
  change: u64,
  accessTime: clientTime,
  modifyTime: clientTime,
  metadataTime: i64,
  birthTime: clientTime,
  /** When `modifyTime` was last set. A write from before this must not set it again. */
  modifyTimeSetAt: i64,
  size: u64,
  /** The space that the bytes take. While it is in doubt it is an estimate, and the data servers can be asked. */
  usedBytes: u64,
  isUsedInDoubt: bool,
  /** No more than the lengths of the components add up to. It is what tells lost data from holes. */
  storedBytes: u64,
  firstSlot: slotId,
  /** It does not start where its id says, so the data servers keep a mark. */
  hasMark: bool,
  hasXattrs: bool,
  label: optional(securityLabel),
  /** Without one, the mode says it all. With one, the mode's nine bits are derived from it. */
  acl: optional(flaggedAcl),
  /** What clients from other systems note of a file. None of it means anything here. */
  notes: optional(struct({ isArchived: bool, isHidden: bool, isSystem: bool, backupTime: clientTime })),
  /** The hidden directory of its named attributes. */
  attributeDirectory: optional(fileId),
  /** For such a directory and the files in it, the file that they belong to, whose permissions they follow. */
  attributeOf: optional(fileId),
  /** Data servers may have writes that this record does not show. */
  isDirty: bool,
  /** That of an exclusive create, or empty. */
  verifier: opaque(8),
  entries: u53,
  nextCookie: u53,
  device: deviceNumber,
  target: opaque(),
});
export type Inode = Infer<typeof inode>;

export const inodes: ListedTable<FileId, Inode> = { ...numberedTable('i', inode), isCached: true };

const nameRecord = struct({ file: fileId, cookie: u53 });
export type NameRecord = Infer<typeof nameRecord>;

/** For lookups. */
export const names: ListedTable<{ directory: FileId; name: Bytes }, NameRecord> = {
  codec: nameRecord,
  keyOf: ({ directory, name }) => `n${numberKey(directory)}${name}`,
  groupOf: ({ directory }) => `n${numberKey(directory)}`,
  parse: (key) => ({ directory: numberAt(key, 1) as FileId, name: key.slice(9) }),
};

/** For listings. Cookies only rise within a directory, so a listing never sees a name move. */
export const entries: ListedTable<Position, { file: FileId; name: Bytes }> = {
  codec: struct({ file: fileId, name: opaque() }),
  keyOf: ({ directory, cookie }) => `e${numberKey(directory)}${numberKey(cookie)}`,
  groupOf: ({ directory }) => `e${numberKey(directory)}`,
  parse: (key) => ({ directory: numberAt(key, 1) as FileId, cookie: numberAt(key, 9) }),
};

/** With `Inode.home`, these trace every hard link back to its directory and name. */
export const extraLinks: ListedTable<Position & { file: FileId }, void> = {
  codec: nothing,
  keyOf: ({ file, directory, cookie }) => `l${numberKey(file)}${numberKey(directory)}${numberKey(cookie)}`,
  groupOf: ({ file }) => `l${numberKey(file)}`,
  parse: (key) => ({
    file: numberAt(key, 1) as FileId,
    directory: numberAt(key, 9) as FileId,
    cookie: numberAt(key, 17),
  }),
};

/** The directory that a file was last in, and that of its export for when the first has been removed too. */
const lastPlace = struct({ directory: fileId, exportRoot: fileId });
export type LastPlace = Infer<typeof lastPlace>;

/** Files that have no name and may still be open. An empty record stands for the root. */
export const orphans = numberedTable<FileId, LastPlace>('o', {
  encode: lastPlace.encode,
  decode: (reader) => (reader.remaining > 0 ? lastPlace.decode(reader) : { directory: ROOT_ID, exportRoot: ROOT_ID }),
});

const cut = struct({ firstSlot: slotId, keep: u64, upTo: u64 });
export type Cut = Infer<typeof cut>;

/**
 * Bytes that a truncation or a removal dropped and that data servers may still have. Where the file no longer starts in
 * the cut's `firstSlot`, its mark has yet to follow.
 */
export const cuts = numberedTable<FileId, Cut>('t', cut);

const clone = struct({
  firstSlot: slotId,
  offset: u64,
  length: u64,
  source: fileId,
  sourceFirstSlot: slotId,
  sourceOffset: u64,
});
export type Clone = Infer<typeof clone>;

/** Clones that data servers have yet to carry out, by their target. */
export const clones = numberedTable<FileId, Clone>('k', clone);

const xattr = struct({ cookie: u53, name: opaque(), value: opaque() });
export type Xattr = Infer<typeof xattr>;

const xattrList = struct({ nextCookie: u53, entries: array(xattr) });
export const xattrs = numberedTable<FileId, Infer<typeof xattrList>>('x', xattrList);

/** Files on which state may be held that can conflict with a new request: bits of `MARKS`. */
export const marks = numberedTable<FileId, number>('m', u32);

const delegationMark = struct({ isWrite: bool, changeAtGrant: u64 });
export type DelegationMark = Infer<typeof delegationMark>;

/** Who may hold a delegation of which file. */
export const delegationMarks: ListedTable<{ file: FileId; owner: Bytes }, DelegationMark> = {
  codec: delegationMark,
  keyOf: ({ file, owner }) => `d${numberKey(file)}${owner}`,
  groupOf: () => 'd',
  parse: (key) => ({ file: numberAt(key, 1) as FileId, owner: key.slice(9) }),
};

/** `path` is from the root, with slashes. */
const location = struct({ host: opaque(), port: u32, path: opaque() });
export type Location = Infer<typeof location>;

/** Empty directories that stand for file systems on other servers. */
export const referrals = numberedTable<FileId, readonly Location[]>('r', array(location));

/** What tells a client from another host that gives its name. */
const clientHost = struct({ address: text(), verifier: opaque() });
export interface ClientRecord {
  readonly principal: Principal;
  readonly host: Infer<typeof clientHost> | undefined;
}

/** The clients that may reclaim after a restart, by owner. A record may end after its principal. */
export const clients: ListedTable<Bytes, ClientRecord> = {
  codec: {
    encode(writer, record) {
      principal.encode(writer, record.principal);
      if (record.host) clientHost.encode(writer, record.host);
    },
    decode: (reader) => ({
      principal: principal.decode(reader),
      host: reader.remaining > 0 ? clientHost.decode(reader) : undefined,
    }),
  },
  keyOf: (owner) => `c${owner}`,
  groupOf: () => 'c',
  parse: (key) => key.slice(1),
  isCached: true,
};

function single<Value>(key: string, codec: Codec<Value>): Table<undefined, Value> {
  return { codec, keyOf: () => key, isCached: true };
}

export const totals = single('#totals', struct({ nextFileId: fileId, files: u53 }));

/** The longest lease that a client with state may believe in. */
export const leaseSeconds = single('#lease', u32);

const link = { directory: fileId, name: opaque() };

/** What happened, for readers of the journal who care about files and not about keys. */
const event = union({
  created: [1, { file: fileId, ...link }],
  linked: [2, { file: fileId, ...link }],
  removed: [3, { file: fileId, ...link }],
  renamed: [4, { file: fileId, from: struct(link), to: struct(link), replaced: optional(fileId) }],
  attributesSet: [5, { file: fileId }],
  written: [6, { file: fileId }],
  closedAfterWriting: [7, { file: fileId }],
});
export type Event = Infer<typeof event>;

/** What the feed tells of an event, and could not find out afterwards. The attributes are those after the change. */
const circumstances = struct({
  atMs: u53,
  /**
   * For a rename, the new path and the old. For an event without a name, all the file's, or none if they are too many.
   * The root's is empty. One that is too long stops at a directory above the file, with a slash.
   */
  paths: array(opaque()),
  type: fileType,
  size: u64,
  mode: u32,
  uid: u32,
  gid: u32,
  links: u32,
});
export type Circumstances = Infer<typeof circumstances>;

/** Circumstances are noted only while there is a feed. */
const notedEvent = struct({ event, circumstances: optional(circumstances) });
export type NotedEvent = Infer<typeof notedEvent>;

/** What a journal entry begins with, for a reader that has no use for the rest. */
export const entryEvents = array(notedEvent);

/** Follows the format version. An absent value deletes its key. */
export const journalEntry = struct({
  events: entryEvents,
  writes: array(struct({ key: opaque(), value: optional(opaque()) })),
});
