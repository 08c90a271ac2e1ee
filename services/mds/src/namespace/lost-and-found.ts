import { type FileId, ROOT_ID, type SlotId } from '@weft/cluster';
import { defined, wallClockNs } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { type Inode, inodes, names, totals } from '../store/schema.ts';
import type { Transaction } from '../store/transaction.ts';
import type { Name } from './component-name.ts';
import { loadInode, newInode, withWrites } from './inode.ts';
import { addLink } from './links.ts';

/** What the data servers hold of a file that has no inode. */
export interface Remains {
  readonly firstSlot: SlotId;
  readonly hasMark: boolean;
  readonly end: bigint;
  readonly storedBytes: bigint;
  readonly modifiedAtNs: bigint;
}

/** Gives data without an inode one, named by its file id. Its owner is not known, so only root may read it. */
export function adopt(transaction: Transaction, file: FileId, remains: Remains): void {
  const { firstSlot, hasMark, end, storedBytes, modifiedAtNs } = remains;
  const blank = newInode({ kind: 'file' }, { mode: 0o600, uid: 0, gid: 0 }, firstSlot, 0n);
  const writes = { end, writtenAtNs: modifiedAtNs, bytes: storedBytes, growth: storedBytes, mayBeKnown: false };
  const counts = defined(transaction.get(totals, undefined), 'the totals');
  transaction.put(totals, undefined, { ...counts, nextFileId: Math.max(counts.nextFileId, file + 1) as FileId });
  const directory = lostAndFound(transaction);
  const name = firstName(String(file), (each) => !transaction.get(names, { directory, name: each }));
  add(transaction, directory, name, file, { ...withWrites(blank, writes), hasMark, isUsedInDoubt: true });
}

/** Anybody may create names in the root, so a directory of this name counts only if it is closed to all but root. */
function lostAndFound(transaction: Transaction): FileId {
  const existing = (name: Name): FileId | undefined => transaction.get(names, { directory: ROOT_ID, name })?.file;
  const isPrivate = ({ type, uid, mode }: Inode): boolean => type === 'directory' && uid === 0 && (mode & 0o77) === 0;
  const name = firstName('lost+found', (each) => {
    const file = existing(each);
    return file === undefined || isPrivate(loadInode(transaction, file));
  });
  const known = existing(name);
  if (known !== undefined) return known;

  const counts = defined(transaction.get(totals, undefined), 'the totals');
  transaction.put(totals, undefined, { ...counts, nextFileId: (counts.nextFileId + 1) as FileId });
  const inode = newInode({ kind: 'directory' }, { mode: 0o700, uid: 0, gid: 0 }, 0 as SlotId, wallClockNs());
  add(transaction, ROOT_ID, name, counts.nextFileId, inode);
  return counts.nextFileId;
}

function firstName(stem: Bytes, isUsable: (name: Name) => boolean): Name {
  for (let attempt = 0; ; attempt++) {
    const name = (attempt === 0 ? stem : `${stem}.${attempt}`) as Name;
    if (isUsable(name)) return name;
  }
}

function add(transaction: Transaction, directory: FileId, name: Name, file: FileId, inode: Inode): void {
  if (transaction.get(inodes, file)) throw new Error(`file ${file} exists`);
  const counts = defined(transaction.get(totals, undefined), 'the totals');
  transaction.put(totals, undefined, { ...counts, files: counts.files + 1 });
  addLink(transaction, { directory, name }, file, inode, wallClockNs());
}
