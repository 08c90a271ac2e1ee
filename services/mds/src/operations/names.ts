/** The operations that change directories. */
import { type Args, hasStatus, NfsError, type Result } from '@weft/nfs';
import { changingNames } from '../state/name-changes.ts';
import type { Context } from './context.ts';
import { requestedChanges } from './requested-changes.ts';

/** RFC 8881 §18.4 */
export function create(context: Context, { object, name, attributes }: Args<'CREATE'>): Result<'CREATE'> {
  const { services, user, current } = context;
  const link = current.link(name);
  if (object.kind === 'file') throw new NfsError('BADTYPE');
  const changes = requestedChanges(context, attributes, 'new');
  if (changes.size !== undefined) throw new NfsError('INVAL');
  const { file, change } = inDirectory(() => services.namespace.create(user, link, object, changes));
  context.moveTo(file);
  return { change, attributesSet: attributes.mask };
}

/** RFC 8881 §18.9 */
export function link(context: Context, { name }: Args<'LINK'>): Result<'LINK'> {
  const { services, client, user, current } = context;
  const { file } = context.source('XDEV');
  const link = current.link(name);
  services.delegationRecalls.requireNone(client, file, 'write');
  return { change: services.namespace.link(user, file, link) };
}

/** RFC 8881 §18.25 */
export function remove(context: Context, { name }: Args<'REMOVE'>): Result<'REMOVE'> {
  const { services, user, current } = context;
  const link = current.link(name);
  return { change: inDirectory(() => changingNames(context, [link], () => services.namespace.remove(user, link))) };
}

/** RFC 8881 §18.26 */
export function rename(context: Context, args: Args<'RENAME'>): Result<'RENAME'> {
  const { services, user, current } = context;
  const [from, to] = [context.source('XDEV').link(args.from), current.link(args.to)];
  services.namespace.requireTogether(from.directory, to.directory);
  return inDirectory(() => changingNames(context, [from, to], () => services.namespace.rename(user, from, to)));
}

/** RFC 8881 §18.24 */
export function readLink({ services, current }: Context): Result<'READLINK'> {
  const { type, target } = services.namespace.inode(current.file);
  if (type !== 'symlink') throw new NfsError('WRONG_TYPE');
  return { target };
}

/** For the operations that have no SYMLINK among their errors (RFC 8881 §15.2). */
function inDirectory<T>(change: () => T): T {
  try {
    return change();
  } catch (error) {
    throw hasStatus(error, 'SYMLINK') ? new NfsError('NOTDIR') : error;
  }
}
