/** The operations that read, compare and set attributes. */
import {
  ACCESS_BITS,
  type Args,
  attributeMask,
  difference,
  intersects,
  isSubset,
  NfsError,
  type Result,
  unpackAttributes,
} from '@weft/nfs';
import { andThen, type Eventually } from '@weft/runtime';
import { learn, NOTHING_LEARNT } from '../data/fresh-attributes.ts';
import { disguised, PASSER_BY } from '../exports/exports.ts';
import { accessOf } from '../namespace/access.ts';
import { changesPermissions } from '../namespace/attribute-changes.ts';
import { may, READ } from '../namespace/permissions.ts';
import { mayWriteXattrs } from '../namespace/xattrs.ts';
import { DELEGATED_TIMES } from './attribute-offer.ts';
import { describeFile } from './attribute-values.ts';
import type { Context } from './context.ts';
import { keepPermissions } from './delegations.ts';
import { asksForLocations, ofAbsent } from './locations.ts';
import { requestedChanges } from './requested-changes.ts';

const { readXattr, writeXattr, listXattrs } = ACCESS_BITS;
const READ_ERROR = attributeMask('readError');

/** RFC 8881 §18.1 and RFC 8276 §8.5 */
export function access({ services, current, compound }: Context, { wanted }: Args<'ACCESS'>): Result<'ACCESS'> {
  const stored = services.namespace.inode(current.fileOrPassage);
  const isPassage = current.place?.kind === 'passage';
  const [inode, { user, canWrite }] = isPassage ? [disguised(stored), PASSER_BY] : [stored, current.pass];
  let { supported, allowed } = accessOf(user, inode, canWrite);
  if (compound.minorVersion > 1) supported |= readXattr | writeXattr | listXattrs;
  if (compound.minorVersion > 1 && !isPassage) {
    const writes = canWrite && mayWriteXattrs(user, inode);
    allowed |= (may(user, inode, READ) ? readXattr : 0) | (writes ? writeXattr : 0) | listXattrs;
  }
  return { supported: supported & wanted, allowed: allowed & wanted };
}

/** RFC 8881 §18.7 */
export function getAttributes(context: Context, args: Args<'GETATTR'>): Eventually<Result<'GETATTR'>> {
  const { services, client, current } = context;
  const { place } = current;
  if (place?.kind === 'referral' && asksForLocations(args.mask)) {
    const mask = ofAbsent(context.offer.readableOf(args.mask));
    return describeFile(context, place.id, services.namespace.inode(place.id), mask, NOTHING_LEARNT);
  }
  if (place?.kind === 'passage') {
    const inode = disguised(services.namespace.inode(place.id));
    return describeFile(context, place.id, inode, context.offer.readableOf(args.mask), NOTHING_LEARNT);
  }
  const { file } = current;
  const mask = context.offer.readableOf(args.mask);
  return andThen(learn(services, client, file, mask), (learnt) =>
    describeFile(context, file, services.namespace.inode(file), mask, learnt),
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
  const changes = requestedChanges(context, attributes, 'existing');
  if (intersects(attributes.mask, DELEGATED_TIMES)) {
    const delegation = services.states.findOfKind('delegation', client, context.resolve(stateid), file);
    if (!delegation.hasTimes) throw new NfsError('INVAL');
    await services.delegatedAttributes.setTimes(delegation, unpackAttributes(attributes));
  }
  if (difference(attributes.mask, DELEGATED_TIMES).length === 0) return attributes.mask;
  if (changes.size !== undefined) services.rights.check(client, user, file, context.resolve(stateid), 'write');
  services.setter.check(user, file, changes);
  services.delegationRecalls.requireNone(client, file, 'write');
  if (changesPermissions(changes)) keepPermissions(context, file);
  await services.setter.set(user, file, changes);
  return attributes.mask;
}
