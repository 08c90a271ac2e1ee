/** The operations that read, compare and set attributes. */
import { ACCESS_BITS, type Args, attributeMask, intersects, isSubset, NfsError, type Result } from '@weft/nfs';
import { andThen, type Eventually } from '@weft/runtime';
import { EXECUTE, may, READ, WRITE } from '../namespace/permissions.ts';
import { mayWriteXattrs } from '../namespace/xattrs.ts';
import { describeFile, learn } from './attribute-values.ts';
import type { Context } from './context.ts';
import { requestedChanges } from './requested-changes.ts';

/** The permission that each ACCESS bit needs. A bit that is not listed means nothing for that type. */
const { read, lookup, modify, extend, delete: remove, execute, readXattr, writeXattr, listXattrs } = ACCESS_BITS;
const DIRECTORY_ACCESS = [
  [read, READ],
  [lookup, EXECUTE],
  [modify | extend | remove, WRITE | EXECUTE],
] as const;
const FILE_ACCESS = [
  [read, READ],
  [modify | extend, WRITE],
  [execute, EXECUTE],
] as const;

const READ_ERROR = attributeMask('readError');
const ONLY_AT_CREATION = attributeMask('modeWithUmask');

/** RFC 8881 §18.1 and RFC 8276 §8.5 */
export function access({ services, user, current, compound }: Context, { wanted }: Args<'ACCESS'>): Result<'ACCESS'> {
  const inode = services.namespace.inode(current.file);
  let supported = 0;
  let allowed = 0;
  for (const [bits, permission] of inode.type === 'directory' ? DIRECTORY_ACCESS : FILE_ACCESS) {
    supported |= wanted & bits;
    if (may(user, inode, permission)) allowed |= wanted & bits;
  }
  if (compound.minorVersion > 1) {
    supported |= wanted & (readXattr | writeXattr | listXattrs);
    allowed |=
      wanted & ((may(user, inode, READ) ? readXattr : 0) | (mayWriteXattrs(user, inode) ? writeXattr : 0) | listXattrs);
  }
  return { supported, allowed };
}

/** RFC 8881 §18.7 */
export function getAttributes(context: Context, args: Args<'GETATTR'>): Eventually<Result<'GETATTR'>> {
  const { services } = context;
  const { file } = context.current;
  const mask = context.offer.readableOf(args.mask);
  return andThen(learn(services, file, mask), (sharedBytes) =>
    describeFile(context, file, services.namespace.inode(file), mask, sharedBytes),
  );
}

/** RFC 8881 §18.31 */
export async function verify(context: Context, expected: Args<'VERIFY'>): Promise<void> {
  if (!(await matches(context, expected))) throw new NfsError('NOT_SAME');
}

/** RFC 8881 §18.15 */
export async function verifyDifferent(context: Context, expected: Args<'NVERIFY'>): Promise<void> {
  if (await matches(context, expected)) throw new NfsError('SAME');
}

async function matches(context: Context, { mask, values }: Args<'VERIFY'>): Promise<boolean> {
  const actual = await getAttributes(context, { mask });
  if (!isSubset(mask, context.offer.supported)) throw new NfsError('ATTRNOTSUPP');
  if (intersects(mask, READ_ERROR)) throw new NfsError('INVAL');
  return actual.values === values;
}

/** RFC 8881 §18.30. It sets all the attributes or none. */
export async function setAttributes(
  context: Context,
  { stateid, attributes }: Args<'SETATTR'>,
): Promise<Result<'SETATTR'>> {
  const { services, user, client } = context;
  const { file } = context.current;
  const changes = requestedChanges(context.offer, attributes);
  if (intersects(attributes.mask, ONLY_AT_CREATION)) throw new NfsError('INVAL');
  if (changes.size !== undefined) services.rights.check(client, user, file, context.resolve(stateid), 'write');
  if (intersects(attributes.mask, context.offer.supported)) await services.setter.set(user, file, changes);
  return attributes.mask;
}
