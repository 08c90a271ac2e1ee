/** The operations that move the current filehandle. */
import { ROOT_ID } from '@weft/cluster';
import { type Args, NfsError, type Result } from '@weft/nfs';
import { type Context, Cursor, NO_CURSOR } from './context.ts';

/** RFC 8881 §18.19. A handle that is about to be saved may be another server's, for a COPY (RFC 7862 §15.2.3). */
export function putFilehandle(context: Context, { filehandle }: Args<'PUTFH'>): void {
  const { handles, namespace } = context.services;
  try {
    const file = handles.fileOf(filehandle);
    namespace.inode(file);
    context.moveTo(file);
  } catch (error) {
    const { compound } = context;
    if (!(error instanceof NfsError) || compound.minorVersion < 2 || !compound.isFollowedBy('SAVEFH')) throw error;
    context.current = new Cursor(undefined, undefined, { handle: filehandle, error });
  }
}

/** RFC 8881 §18.20 and §18.21: the public filehandle is the root too. */
export function putRootFilehandle(context: Context): void {
  context.moveTo(ROOT_ID);
}

/** RFC 8881 §18.8 */
export function getFilehandle({ services, current }: Context): Result<'GETFH'> {
  return { filehandle: services.handles.handleOf(current.file) };
}

/** RFC 8881 §18.28 */
export function saveFilehandle(context: Context): void {
  if (!context.current.isSet) throw new NfsError('NOFILEHANDLE');
  context.saved = context.current;
}

/** RFC 8881 §18.27 */
export function restoreFilehandle(context: Context): void {
  if (!context.saved.isSet) throw new NfsError('NOFILEHANDLE');
  context.current = context.saved;
}

/** RFC 8881 §18.13 */
export function lookup(context: Context, { name }: Args<'LOOKUP'>): void {
  context.moveTo(context.services.namespace.lookup(context.user, context.current.link(name)));
}

/** RFC 8881 §18.14 */
export function lookupParent(context: Context): void {
  context.moveTo(context.services.namespace.parent(context.user, context.current.file));
}

/** RFC 8881 §18.17 */
export function openAttributeDirectory(context: Context, { create }: Args<'OPENATTR'>): void {
  context.moveTo(context.services.namespace.attributeDirectory(context.user, context.current.file, create));
}

/** RFC 8881 §18.29 */
export function securityInfo(context: Context, args: Args<'SECINFO'>): Result<'SECINFO'> {
  lookup(context, args);
  return securityInfoNoName(context, { of: 'current' });
}

/** RFC 8881 §18.45. It uses up the current filehandle. */
export function securityInfoNoName(context: Context, { of }: Args<'SECINFO_NO_NAME'>): Result<'SECINFO_NO_NAME'> {
  if (!context.current.isSet) throw new NfsError('NOFILEHANDLE');
  if (of === 'parent') lookupParent(context);
  context.current = NO_CURSOR;
  return [{ kind: 'system' }, { kind: 'none' }];
}
