/** The operations that change directories. */
import { type Args, hasStatus, NfsError, type Result } from '@weft/nfs';
import type { Context } from './context.ts';
import { requestedChanges } from './requested-changes.ts';

/** RFC 8881 §18.4 */
export function create(context: Context, { object, name, attributes }: Args<'CREATE'>): Result<'CREATE'> {
  const { services, user, current } = context;
  const link = current.link(name);
  if (object.kind === 'file') throw new NfsError('BADTYPE');
  const changes = requestedChanges(context.offer, attributes);
  if (changes.size !== undefined) throw new NfsError('INVAL');
  const { file, change } = inDirectory(() => services.namespace.create(user, link, object, changes));
  context.moveTo(file);
  return { change, attributesSet: attributes.mask };
}

/** RFC 8881 §18.9 */
export function link({ services, user, current, saved }: Context, { name }: Args<'LINK'>): Result<'LINK'> {
  return { change: services.namespace.link(user, saved.file, current.link(name)) };
}

/** RFC 8881 §18.25 */
export function remove({ services, user, current }: Context, { name }: Args<'REMOVE'>): Result<'REMOVE'> {
  return { change: inDirectory(() => services.namespace.remove(user, current.link(name))) };
}

/** RFC 8881 §18.26 */
export function rename({ services, user, current, saved }: Context, { from, to }: Args<'RENAME'>): Result<'RENAME'> {
  return inDirectory(() => services.namespace.rename(user, saved.link(from), current.link(to)));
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
