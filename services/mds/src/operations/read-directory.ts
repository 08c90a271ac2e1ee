import type { FileId } from '@weft/cluster';
import {
  type Args,
  attributeMask,
  type Bitmap,
  type DirectoryEntry,
  difference,
  hasStatus,
  intersection,
  NfsError,
  type Result,
  ZERO_VERIFIER,
} from '@weft/nfs';
import { padded } from '@weft/xdr';
import type { ListedEntry } from '../namespace/namespace.ts';
import { EXECUTE, may } from '../namespace/permissions.ts';
import type { Services } from '../services.ts';
import { inodes } from '../store/schema.ts';
import { DATA_DEPENDENT, describeFile, learn } from './attribute-values.ts';
import type { Context } from './context.ts';

const PAGE_ENTRIES = 256;
/** Keeps one request from holding the event loop for long. */
const MAX_RESULT_BYTES = 256 * 1024;
/** The verifier, the end of the list and eof. */
const FRAME_BYTES = 16;
/** The operation's number and status. */
const HEADER_BYTES = 8;

/** What `readdir(3)` shows of a directory that can be read but not searched. */
const VISIBLE_WITHOUT_SEARCH = attributeMask('type', 'fileId', 'mountedOnFileId', 'readError');

/** RFC 8881 §18.23. A cookie is good for ever, so the verifier never changes. */
export async function readDirectory(context: Context, args: Args<'READDIR'>): Promise<Result<'READDIR'>> {
  const { services, user, current, compound } = context;
  const { namespace } = services;
  const directory = current.file;
  const readable = context.offer.readableOf(args.mask);
  const mask = may(user, namespace.inode(directory), EXECUTE)
    ? readable
    : intersection(readable, VISIBLE_WITHOUT_SEARCH);
  let page = namespace.list(user, directory, Number(args.cookie), PAGE_ENTRIES);
  if (args.cookie !== 0n && args.verifier !== ZERO_VERIFIER) throw new NfsError('NOT_SAME');
  if (args.maxBytes < FRAME_BYTES) throw new NfsError('TOOSMALL');

  const entries: DirectoryEntry[] = [];
  let room = Math.min(args.maxBytes, MAX_RESULT_BYTES, compound.replyRoom - HEADER_BYTES) - FRAME_BYTES;
  for (;;) {
    const learnt = await learnAll(services, page, mask);
    for (const listed of page) {
      const entry = describeEntry(context, listed, mask, learnt);
      if (!entry) continue;
      const bytes = sizeOf(entry);
      if (bytes > room && entries.length > 0) return { verifier: ZERO_VERIFIER, entries, eof: false };
      if (bytes + FRAME_BYTES > args.maxBytes) throw new NfsError('TOOSMALL');
      room -= bytes;
      entries.push(entry);
    }
    if (page.length < PAGE_ENTRIES) return { verifier: ZERO_VERIFIER, entries, eof: true };
    page = namespace.list(user, directory, (page.at(-1) as ListedEntry).cookie, PAGE_ENTRIES);
  }
}

/** What `learn` has given for those files that had to wait for it. */
type Learnt = ReadonlyMap<FileId, bigint | 'unknown'>;

async function learnAll(services: Services, page: readonly ListedEntry[], mask: Bitmap): Promise<Learnt> {
  const learnt = new Map<FileId, bigint | 'unknown'>();
  const waits = page.flatMap(({ file }) => {
    const learning = learn(services, file, mask);
    if (!(learning instanceof Promise)) return [];
    return learning
      .catch((error) => (hasStatus(error, 'DELAY', 'STALE') ? ('unknown' as const) : Promise.reject(error)))
      .then((outcome) => learnt.set(file, outcome));
  });
  await Promise.all(waits);
  return learnt;
}

/**
 * Undefined for a file that was destroyed after it was listed. One whose size and times cannot be learnt now goes
 * without, so that `ls` still answers.
 */
function describeEntry(
  context: Context,
  { cookie, name, file }: ListedEntry,
  mask: Bitmap,
  learnt: Learnt,
): DirectoryEntry | undefined {
  const inode = context.services.store.get(inodes, file);
  if (!inode) return undefined;
  const shared = learnt.get(file) ?? 0n;
  const attributes =
    shared === 'unknown'
      ? describeFile(context, file, inode, difference(mask, DATA_DEPENDENT), 0n)
      : describeFile(context, file, inode, mask, shared);
  return { cookie: BigInt(cookie), name, attributes };
}

function sizeOf({ name, attributes }: DirectoryEntry): number {
  return 4 + 8 + (4 + padded(name.length)) + (4 + 4 * attributes.mask.length) + (4 + attributes.values.length);
}
