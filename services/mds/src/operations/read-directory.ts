import type { FileId } from '@weft/cluster';
import {
  type Args,
  attributeMask,
  type Bitmap,
  type DirectoryEntry,
  difference,
  intersection,
  isSubset,
  NfsError,
  type PackedAttributes,
  packAttributes,
  type Result,
  unpackAttributes,
  ZERO_VERIFIER,
} from '@weft/nfs';
import { padded } from '@weft/xdr';
import { DATA_DEPENDENT, type Learnt, learnAll, NOTHING_LEARNT } from '../data/fresh-attributes.ts';
import { disguised } from '../exports/exports.ts';
import { findInode } from '../namespace/inode.ts';
import type { ListedEntry } from '../namespace/namespace.ts';
import { EXECUTE, may } from '../namespace/permissions.ts';
import type { Inode } from '../store/schema.ts';
import { describeFile } from './attribute-values.ts';
import type { Context } from './context.ts';
import { asksForLocations, ofAbsent } from './locations.ts';

const PAGE_ENTRIES = 256;
/** Keeps one request from holding the event loop for long. */
const MAX_RESULT_BYTES = 256 * 1024;
/** The verifier, the end of the list and eof. */
const FRAME_BYTES = 16;
/** The operation's number and status. */
const HEADER_BYTES = 8;

/** What `readdir(3)` shows of a directory that can be read but not searched. */
const VISIBLE_WITHOUT_SEARCH = attributeMask('type', 'fileId', 'mountedOnFileId', 'readError');

/** A client that is given one does not look the name up, and would miss that it needs other security there. */
const FILEHANDLE = attributeMask('filehandle');

/** RFC 8881 §18.23. A cookie is good for ever, so the verifier never changes. */
export async function readDirectory(context: Context, args: Args<'READDIR'>): Promise<Result<'READDIR'>> {
  const { services, current, compound } = context;
  const { namespace, exports } = services;
  const directory = current.fileOrPassage;
  const user = current.place?.kind === 'passage' ? undefined : context.user;
  const readable = context.offer.readableOf(args.mask);
  const mask =
    !user || may(user, namespace.inode(directory), EXECUTE) ? readable : intersection(readable, VISIBLE_WITHOUT_SEARCH);
  let page = exports.list(context, user, directory, Number(args.cookie), PAGE_ENTRIES);
  if (args.cookie !== 0n && args.verifier !== ZERO_VERIFIER) throw new NfsError('NOT_SAME');
  if (args.maxBytes < FRAME_BYTES) throw new NfsError('TOOSMALL');

  const entries: DirectoryEntry[] = [];
  let room = Math.min(args.maxBytes, MAX_RESULT_BYTES, compound.replyRoom - HEADER_BYTES) - FRAME_BYTES;
  for (;;) {
    const learnt = await learnAll(services, context.client, page, mask);
    for (const listed of page) {
      const entry = describeEntry(context, listed, mask, learnt.get(listed.file));
      if (!entry) continue;
      const bytes = sizeOf(entry);
      if (bytes > room && entries.length > 0) return { verifier: ZERO_VERIFIER, entries, eof: false };
      if (bytes + FRAME_BYTES > args.maxBytes) throw new NfsError('TOOSMALL');
      room -= bytes;
      entries.push(entry);
    }
    if (page.length < PAGE_ENTRIES) return { verifier: ZERO_VERIFIER, entries, eof: true };
    page = exports.list(context, user, directory, (page.at(-1) as ListedEntry).cookie, PAGE_ENTRIES);
  }
}

/**
 * Undefined for a file that was destroyed after it was listed. One whose size and times cannot be learnt now goes
 * without, so that `ls` still answers.
 */
function describeEntry(
  context: Context,
  { cookie, name, file }: ListedEntry,
  mask: Bitmap,
  learnt: Learnt | 'unknown' = NOTHING_LEARNT,
): DirectoryEntry | undefined {
  const { store, referrals, exports } = context.services;
  const inode = findInode(store, file);
  if (!inode) return undefined;
  let attributes: PackedAttributes;
  if (exports.isJunction(file) && typeof exports.standing(context, file) === 'string')
    attributes = describeFile(context, file, disguised(inode), difference(mask, FILEHANDLE), NOTHING_LEARNT);
  else if (referrals.has(file)) attributes = describeReferral(context, file, inode, mask);
  else if (learnt === 'unknown')
    attributes = describeFile(context, file, inode, difference(mask, DATA_DEPENDENT), NOTHING_LEARNT);
  else attributes = describeFile(context, file, inode, mask, learnt);
  return { cookie: BigInt(cookie), name, attributes };
}

/** RFC 8881 §11.4.2 */
function describeReferral(context: Context, file: FileId, inode: Inode, mask: Bitmap): PackedAttributes {
  const known = describeFile(context, file, inode, ofAbsent(mask), NOTHING_LEARNT);
  if (asksForLocations(mask) || isSubset(mask, known.mask)) return known;
  const attributes = unpackAttributes(known);
  if (!attributes.readError) throw new NfsError('MOVED');
  return packAttributes({ ...attributes, readError: 'MOVED' });
}

function sizeOf({ name, attributes }: DirectoryEntry): number {
  return 4 + 8 + (4 + padded(name.length)) + (4 + 4 * attributes.mask.length) + (4 + attributes.values.length);
}
