import type { FileId } from '@weft/cluster';
import {
  type Args,
  attributeMask,
  type Bitmap,
  type DirectoryEntry,
  difference,
  hasStatus,
  intersection,
  intersects,
  NfsError,
  type Result,
  ZERO_VERIFIER,
} from '@weft/nfs';
import { padded } from '@weft/xdr';
import type { ListedEntry } from '../namespace/namespace.ts';
import { EXECUTE, may } from '../namespace/permissions.ts';
import type { Services } from '../services.ts';
import { inodes } from '../store/schema.ts';
import { DATA_DEPENDENT, describeFile, readableOf } from './attribute-values.ts';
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
export async function readDirectory(
  { services, user, current, compound }: Context,
  args: Args<'READDIR'>,
): Promise<Result<'READDIR'>> {
  const { namespace } = services;
  const directory = current.file;
  const readable = readableOf(args.mask);
  const mask = may(user, namespace.inode(directory), EXECUTE)
    ? readable
    : intersection(readable, VISIBLE_WITHOUT_SEARCH);
  let page = namespace.list(user, directory, Number(args.cookie), PAGE_ENTRIES);
  if (args.cookie !== 0n && args.verifier !== ZERO_VERIFIER) throw new NfsError('NOT_SAME');
  if (args.maxBytes < FRAME_BYTES) throw new NfsError('TOOSMALL');

  const entries: DirectoryEntry[] = [];
  let room = Math.min(args.maxBytes, MAX_RESULT_BYTES, compound.replyRoom - HEADER_BYTES) - FRAME_BYTES;
  for (;;) {
    const unknown = intersects(mask, DATA_DEPENDENT) ? await refreshAll(services, page) : undefined;
    for (const listed of page) {
      const entry = describeEntry(
        services,
        listed,
        unknown?.has(listed.file) ? difference(mask, DATA_DEPENDENT) : mask,
      );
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

/** Returns the files whose size and times cannot be learnt now. Their entries go without, so that `ls` still answers. */
async function refreshAll({ coupling }: Services, page: readonly ListedEntry[]): Promise<Set<FileId>> {
  const unknown = new Set<FileId>();
  const refreshes = page.flatMap(
    ({ file }) =>
      coupling.refresh(file)?.catch((error) => {
        if (!hasStatus(error, 'DELAY')) throw error;
        unknown.add(file);
      }) ?? [],
  );
  await Promise.all(refreshes);
  return unknown;
}

/** Undefined for a file that was destroyed after it was listed. */
function describeEntry(
  services: Services,
  { cookie, name, file }: ListedEntry,
  mask: Bitmap,
): DirectoryEntry | undefined {
  const inode = services.store.get(inodes, file);
  return inode && { cookie: BigInt(cookie), name, attributes: describeFile(services, file, inode, mask) };
}

function sizeOf({ name, attributes }: DirectoryEntry): number {
  return 4 + 8 + (4 + padded(name.length)) + (4 + 4 * attributes.mask.length) + (4 + attributes.values.length);
}
