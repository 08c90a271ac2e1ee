/** NFSv3's procedures on directories. */
import type { FileId } from '@weft/cluster';
import { hasStatus, NfsError } from '@weft/nfs';
import type { Args3, Result3, Transition } from '@weft/nfs3';
import type { Bytes } from '@weft/xdr';
import type { AttributeChanges } from '../namespace/attribute-changes.ts';
import { componentName } from '../namespace/component-name.ts';
import { UNTIL_SET } from '../namespace/creation.ts';
import type { Blueprint } from '../namespace/inode.ts';
import type { Link } from '../namespace/links.ts';
import { actsAsOwner, EXECUTE, requirePermission } from '../namespace/permissions.ts';
import { changingNames } from '../state/name-changes.ts';
import { change, changesOf, fileOf, freshAttributes, storedAttributes, transitionsOf } from './attributes.ts';
import type { Request3 } from './front.ts';

type Place = Args3<'LOOKUP'>;

const isDots = (name: Bytes): boolean => name === '.' || name === '..';

function directoryOf(request: Request3, place: Place): FileId {
  const directory = fileOf(request, place.directory);
  if (request.services.namespace.inode(directory).type !== 'directory') throw new NfsError('NOTDIR');
  return directory;
}

/** `ofDots` is the error for "." and "..". */
function linkOf(request: Request3, place: Place, ofDots: 'EXIST' | 'INVAL'): Link {
  const directory = directoryOf(request, place);
  if (isDots(place.name)) throw new NfsError(ofDots);
  if (place.name === '') throw new NfsError('ACCESS');
  return { directory, name: componentName(place.name) };
}

/** NFSv3 has no pseudo file system, so the top of what a client may use is its own parent. */
export function parentOf(request: Request3, directory: FileId): FileId {
  const parent = request.services.namespace.inode(directory).home?.directory;
  return parent !== undefined && isExported(request, parent) ? parent : directory;
}

export function isExported(request: Request3, file: FileId): boolean {
  return typeof request.services.exports.standing(request, file) !== 'string';
}

function fileNamed(request: Request3, place: Place): FileId {
  const { services, user } = request;
  if (!isDots(place.name)) return services.namespace.lookup(user, linkOf(request, place, 'INVAL'));
  const directory = directoryOf(request, place);
  requirePermission(user, services.namespace.inode(directory), EXECUTE);
  return place.name === '..' ? parentOf(request, directory) : directory;
}

/** RFC 1813 §3.3.3 */
export async function lookup(request: Request3, place: Place): Promise<Result3<'LOOKUP'>> {
  const file = fileNamed(request, place);
  if (!isExported(request, file)) throw new NfsError('ACCESS');
  // Taken now, so that a client does not keep this name under attributes from after its removal.
  const directory = storedAttributes(request, fileOf(request, place.directory));
  return {
    handle: request.services.handles.handleOf(file),
    attributes: await freshAttributes(request, file),
    directory,
  };
}

/** RFC 1813 §3.3.5 */
export function readLink(request: Request3, { handle }: Args3<'READLINK'>): Result3<'READLINK'> {
  const file = fileOf(request, handle);
  const { type, target } = request.services.namespace.inode(file);
  if (type !== 'symlink') throw new NfsError('INVAL');
  return { attributes: storedAttributes(request, file), target };
}

function make(request: Request3, place: Place, blueprint: Blueprint, changes: AttributeChanges): Result3<'CREATE'> {
  const { namespace, handles } = request.services;
  const link = linkOf(request, place, 'EXIST');
  const fitting = blueprint.kind === 'file' ? changes : { ...changes, size: undefined };
  const [{ file }, directory] = transitionsOf(request, [link.directory], () =>
    namespace.create(request.user, link, blueprint, fitting),
  );
  return {
    handle: handles.handleOf(file),
    attributes: storedAttributes(request, file),
    directory: directory as Transition,
  };
}

/** RFC 1813 §3.3.8 */
export async function create(request: Request3, { place, how }: Args3<'CREATE'>): Promise<Result3<'CREATE'>> {
  const { services, user } = request;
  const link = linkOf(request, place, 'EXIST');
  const file = services.namespace.find(user, link);
  const changes = how.kind === 'exclusive' ? UNTIL_SET : changesOf(how.attributes);
  const verifier = how.kind === 'exclusive' ? how.verifier : '';
  if (file === undefined) return make(request, place, { kind: 'file', verifier }, changes);

  const inode = services.namespace.inode(file);
  const isRetry = how.kind === 'exclusive' && inode.verifier === verifier && actsAsOwner(user, inode);
  if (inode.type !== 'file' || !(isRetry || how.kind === 'unchecked')) throw new NfsError('EXIST');
  const directory = { before: undefined, after: storedAttributes(request, link.directory) };
  if (changes.size !== undefined) await change(request, file, { size: changes.size });
  return { handle: services.handles.handleOf(file), attributes: await freshAttributes(request, file), directory };
}

/** RFC 1813 §3.3.9 */
export function makeDirectory(request: Request3, { place, attributes }: Args3<'MKDIR'>): Result3<'MKDIR'> {
  return make(request, place, { kind: 'directory' }, changesOf(attributes));
}

/** RFC 1813 §3.3.10 */
export function makeSymlink(request: Request3, { place, attributes, target }: Args3<'SYMLINK'>): Result3<'SYMLINK'> {
  return make(request, place, { kind: 'symlink', target }, changesOf(attributes));
}

/** RFC 1813 §3.3.11 */
export function makeNode(request: Request3, { place, node }: Args3<'MKNOD'>): Result3<'MKNOD'> {
  if (node.kind === 'file') throw new NfsError('BADTYPE');
  return make(request, place, node, changesOf(node.attributes));
}

/** RFC 1813 §3.3.12 and §3.3.13 */
export function remover(isForDirectories: boolean): (request: Request3, place: Place) => Transition {
  return (request, place) => {
    const { services, user } = request;
    const link = linkOf(request, place, 'INVAL');
    const isDirectory = services.namespace.inode(services.namespace.lookup(user, link)).type === 'directory';
    if (isDirectory !== isForDirectories) throw new NfsError(isDirectory ? 'ISDIR' : 'NOTDIR');
    const remove = () => changingNames(request, [link], () => services.namespace.remove(user, link));
    return transitionsOf(request, [link.directory], remove)[1] as Transition;
  };
}

/** RFC 1813 §3.3.14 */
export function rename(request: Request3, args: Args3<'RENAME'>): Result3<'RENAME'> {
  const { namespace } = request.services;
  const [from, to] = [linkOf(request, args.from, 'INVAL'), linkOf(request, args.to, 'INVAL')];
  namespace.requireTogether(from.directory, to.directory);
  try {
    const move = () => changingNames(request, [from, to], () => namespace.rename(request.user, from, to));
    const [, source, target] = transitionsOf(request, [from.directory, to.directory], move);
    return { source, target } as Result3<'RENAME'>;
  } catch (error) {
    if (!hasStatus(error, 'EXIST')) throw error;
    // NFSv4 has one status for both ways in which the types can differ.
    throw new NfsError(namespace.inode(namespace.lookup(request.user, to)).type === 'directory' ? 'ISDIR' : 'NOTDIR');
  }
}

/** RFC 1813 §3.3.15 */
export async function link(request: Request3, { handle, place }: Args3<'LINK'>): Promise<Result3<'LINK'>> {
  const { services, client, user } = request;
  const file = fileOf(request, handle);
  const name = linkOf(request, place, 'EXIST');
  services.delegationRecalls.requireNone(client, file, 'write');
  const [, directory] = transitionsOf(request, [name.directory], () => services.namespace.link(user, file, name));
  return { attributes: await freshAttributes(request, file), directory: directory as Transition };
}
