/** READDIR and READDIRPLUS. A cookie is good for ever, so the verifier is never looked at. */
import type { FileId } from '@weft/cluster';
import { NfsError, ZERO_VERIFIER } from '@weft/nfs';
import type { Args3, Result3 } from '@weft/nfs3';
import { padded } from '@weft/xdr';
import { learnAll } from '../data/fresh-attributes.ts';
import { FIRST_COOKIE } from '../namespace/inode.ts';
import type { ListedEntry } from '../namespace/namespace.ts';
import { EXECUTE, may } from '../namespace/permissions.ts';
import { fileOf, SHOWN, storedAttributes } from './attributes.ts';
import type { Request3 } from './front.ts';
import { isExported, parentOf } from './names.ts';

/** Keeps one request from holding the event loop for long. */
const MOST_ENTRIES = 1024;
/** The status, the directory's attributes, the verifier, the end of the list and eof. */
const FRAME_BYTES = 4 + 88 + 8 + 8;
const ENTRY_BYTES = 24;
/** Attributes and a filehandle. */
const PLUS_BYTES = 88 + 44;

/** RFC 1813 §3.3.16 */
export function readDirectory(request: Request3, args: Args3<'READDIR'>): Result3<'READDIR'> {
  const { page, ...frame } = pageOf(request, fileOf(request, args.handle), args, ENTRY_BYTES);
  return { ...frame, entries: page.map(entryOf) };
}

/** RFC 1813 §3.3.17. Who cannot search the directory gets only the names. */
export async function readDirectoryPlus(
  request: Request3,
  args: Args3<'READDIRPLUS'>,
): Promise<Result3<'READDIRPLUS'>> {
  const { services, client, user } = request;
  const directory = fileOf(request, args.handle);
  const { page, ...frame } = pageOf(request, directory, args, ENTRY_BYTES + PLUS_BYTES);
  const canSearch = may(user, services.namespace.inode(directory), EXECUTE);
  const learnt = await learnAll(services, client, canSearch ? page : [], SHOWN);
  const entries = page.map((listed) => {
    const isShown = canSearch && (!services.exports.isJunction(listed.file) || isExported(request, listed.file));
    const attributes = isShown ? storedAttributes(request, listed.file, learnt.get(listed.file)) : undefined;
    return { ...entryOf(listed), attributes, handle: attributes && services.handles.handleOf(listed.file) };
  });
  return { ...frame, entries };
}

function pageOf(request: Request3, directory: FileId, { cookie, maxBytes }: Args3<'READDIR'>, entryBytes: number) {
  const limit = Math.min(MOST_ENTRIES, Math.ceil(maxBytes / entryBytes) + 1);
  const listed = request.services.exports.list(
    request,
    request.user,
    directory,
    cookie < FIRST_COOKIE ? 0 : Number(cookie),
    limit,
  );
  const dots = [
    { cookie: 1, name: '.', file: directory },
    { cookie: 2, name: '..', file: parentOf(request, directory) },
  ];
  const all = [...dots.filter((each) => each.cookie > cookie), ...listed];
  let room = maxBytes - FRAME_BYTES;
  const page = all.filter(({ name }) => {
    room -= entryBytes + padded(name.length);
    return room >= 0;
  });
  if (room < 0 && page.length === 0) throw new NfsError('TOOSMALL');
  const eof = page.length === all.length && listed.length < limit;
  return { attributes: storedAttributes(request, directory), verifier: ZERO_VERIFIER, page, eof };
}

function entryOf({ file, name, cookie }: ListedEntry) {
  return { fileId: BigInt(file), name, cookie: BigInt(cookie) };
}
