/** NFSv3's attributes: reading them, setting them, and what they say of the file system. */
import { BLOCK_BYTES, type FileId, MAX_FILE_BYTES } from '@weft/cluster';
import { attributeMask, NfsError } from '@weft/nfs';
import {
  type Args3,
  type Attributes3,
  type AttributesToSet,
  clampedTime,
  FILE_SYSTEM_TRAITS,
  type Result3,
  type Transition,
} from '@weft/nfs3';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { limits } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { type Learnt, learn, NOTHING_LEARNT, tryToLearn } from '../data/fresh-attributes.ts';
import { accessOf } from '../namespace/access.ts';
import type { AttributeChanges, TimeChange } from '../namespace/attribute-changes.ts';
import { MAX_NAME_BYTES } from '../namespace/component-name.ts';
import { findInode, MAX_LINKS } from '../namespace/inode.ts';
import { nsOf } from '../operations/requested-changes.ts';
import type { Inode } from '../store/schema.ts';
import type { Request3 } from './front.ts';
import { requireRight } from './rights.ts';

export const SHOWN = attributeMask('size', 'spaceUsed');
const BEST_LISTING_BYTES = 65_536;

export function fileOf({ services }: Request3, handle: Bytes): FileId {
  return services.handles.fileOf(handle);
}

export function attributesOf(
  { services }: Request3,
  file: FileId,
  inode: Inode,
  learnt: Learnt = NOTHING_LEARNT,
): Attributes3 {
  return { ...inode, size: learnt.size ?? inode.size, fileSystemId: services.fileSystemId.major, fileId: BigInt(file) };
}

/** As the inode is, which is the truth for all but a regular file that may have been written. */
export function storedAttributes(
  request: Request3,
  file: FileId,
  learnt?: Learnt | 'unknown',
): Attributes3 | undefined {
  const inode = findInode(request.services.store, file);
  return inode && learnt !== 'unknown' ? attributesOf(request, file, inode, learnt) : undefined;
}

/** The true attributes, or none. */
export async function freshAttributes(request: Request3, file: FileId): Promise<Attributes3 | undefined> {
  return storedAttributes(request, file, await tryToLearn(request.services, request.client, file, SHOWN));
}

/** Makes a change that waits for nothing, and says what it has made of the directories. */
export function transitionsOf<T>(
  request: Request3,
  directories: readonly FileId[],
  change: () => T,
): [T, ...Transition[]] {
  const before = directories.map((directory) => request.services.namespace.inode(directory));
  const result = change();
  return [
    result,
    ...directories.map((directory, index) => ({ before: before[index], after: storedAttributes(request, directory) })),
  ];
}

export function changesOf({ mode, uid, gid, size, accessTime, modifyTime }: AttributesToSet): AttributeChanges {
  const idOf = (id: number | undefined): number | undefined => (id === 0xffff_ffff ? undefined : id);
  // Some clients send the type in the mode's upper bits.
  return {
    mode: mode && mode & 0o7777,
    uid: idOf(uid),
    gid: idOf(gid),
    size,
    accessTime: timeOf(accessTime),
    modifyTime: timeOf(modifyTime),
  };
}

function timeOf(asked: AttributesToSet['accessTime']): TimeChange | undefined {
  if (asked.kind === 'clientTime') return nsOf({ ...asked.time, seconds: BigInt(asked.time.seconds) });
  return asked.kind === 'serverTime' ? 'now' : undefined;
}

/** RFC 1813 §3.3.1 */
export async function getAttributes(request: Request3, { handle }: Args3<'GETATTR'>): Promise<Result3<'GETATTR'>> {
  const { services, client } = request;
  const file = fileOf(request, handle);
  const learnt = await learn(services, client, file, SHOWN);
  return attributesOf(request, file, services.namespace.inode(file), learnt);
}

/** RFC 1813 §3.3.2 */
export function setAttributes(request: Request3, args: Args3<'SETATTR'>): Promise<Result3<'SETATTR'>> {
  return change(request, fileOf(request, args.handle), changesOf(args.attributes), args.expectedMetadataTime);
}

export async function change(
  request: Request3,
  file: FileId,
  changes: AttributeChanges,
  expectedTime?: bigint,
): Promise<Transition> {
  const { services, client, user } = request;
  await services.coupling.refresh(file);
  if (changes.size !== undefined) requireRight(request, file, 'write');
  services.setter.check(user, file, changes);
  services.delegationRecalls.requireNone(client, file, 'write');
  let transition: Transition = { before: undefined, after: undefined };
  await services.setter.set(user, file, changes, (before, after) => {
    if (expectedTime !== undefined && expectedTime !== clampedTime(before.metadataTime)) throw new NfsError('NOT_SAME');
    transition = { before, after: attributesOf(request, file, after) };
  });
  return transition;
}

/** RFC 1813 §3.3.4 */
export async function access(request: Request3, { handle, wanted }: Args3<'ACCESS'>): Promise<Result3<'ACCESS'>> {
  const file = fileOf(request, handle);
  const attributes = await freshAttributes(request, file);
  return {
    attributes,
    allowed: accessOf(request.user, request.services.namespace.inode(file), request.canWrite).allowed & wanted,
  };
}

/** RFC 1813 §3.3.18 */
export async function describeSpace(request: Request3, { handle }: Args3<'FSSTAT'>): Promise<Result3<'FSSTAT'>> {
  const { servers, disk, namespace } = request.services;
  const { totalBytes, freeBytes } = servers.space;
  const freeFiles = BigInt(disk.roomForFiles);
  return {
    attributes: await freshAttributes(request, fileOf(request, handle)),
    ...{ totalBytes, freeBytes, availableBytes: freeBytes },
    ...{ totalFiles: freeFiles + BigInt(namespace.fileCount), freeFiles, availableFiles: freeFiles, steadySeconds: 0 },
  };
}

/** RFC 1813 §3.3.19 */
export async function describeFileSystem(request: Request3, { handle }: Args3<'FSINFO'>): Promise<Result3<'FSINFO'>> {
  const { links, symlinks, homogeneous, canSetTime } = FILE_SYSTEM_TRAITS;
  return {
    attributes: await freshAttributes(request, fileOf(request, handle)),
    ...{ maxRead: MAX_PAYLOAD_BYTES, bestRead: MAX_PAYLOAD_BYTES, readMultiple: BLOCK_BYTES },
    ...{ maxWrite: limits.writeBytes, bestWrite: limits.writeBytes, writeMultiple: BLOCK_BYTES },
    ...{ bestListing: BEST_LISTING_BYTES, maxFileSize: MAX_FILE_BYTES, timeDelta: 1n },
    traits: links | symlinks | homogeneous | canSetTime,
  };
}

/** RFC 1813 §3.3.20 */
export async function describeNames(request: Request3, { handle }: Args3<'PATHCONF'>): Promise<Result3<'PATHCONF'>> {
  return {
    attributes: await freshAttributes(request, fileOf(request, handle)),
    ...{ maxLinks: MAX_LINKS, maxName: MAX_NAME_BYTES, noTruncate: true, chownRestricted: true },
    ...{ caseInsensitive: false, casePreserving: true },
  };
}
