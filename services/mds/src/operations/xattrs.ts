/** The operations on extended attributes. */
import { type Args, NfsError, type Result } from '@weft/nfs';
import { type Bytes, padded } from '@weft/xdr';
import type { Context } from './context.ts';

/** The cookie, the count of names and eof. */
const LIST_FRAME_BYTES = 16;
/** The operation's number and status. */
const HEADER_BYTES = 8;

/** RFC 8276 §8.4.1 */
export function getXattr({ services, user, current }: Context, { name }: Args<'GETXATTR'>): Result<'GETXATTR'> {
  return { value: services.xattrs.get(user, current.file, name) };
}

/** RFC 8276 §8.4.2 */
export function setXattr(
  { services, client, user, current }: Context,
  { how, name, value }: Args<'SETXATTR'>,
): Result<'SETXATTR'> {
  if (how === 'unknown') throw new NfsError('INVAL');
  services.delegationRecalls.requireNone(client, current.file, 'write');
  return services.xattrs.set(user, current.file, name, value, how);
}

/** RFC 8276 §8.4.3 */
export function listXattrs({ services, current, compound }: Context, args: Args<'LISTXATTRS'>): Result<'LISTXATTRS'> {
  const rest = services.xattrs.list(current.file).filter((each) => each.cookie > args.cookie);
  const names: Bytes[] = [];
  let room = Math.min(args.maxBytes, compound.replyRoom - HEADER_BYTES) - LIST_FRAME_BYTES;
  for (const { name } of rest) {
    room -= 4 + padded(name.length);
    if (room < 0) break;
    names.push(name);
  }
  if (room < 0 && names.length === 0) throw new NfsError('TOOSMALL');
  return { cookie: BigInt(rest[names.length - 1]?.cookie ?? args.cookie), names, eof: names.length === rest.length };
}

/** RFC 8276 §8.4.4 */
export function removeXattr(
  { services, client, user, current }: Context,
  { name }: Args<'REMOVEXATTR'>,
): Result<'REMOVEXATTR'> {
  services.delegationRecalls.requireNone(client, current.file, 'write');
  return services.xattrs.remove(user, current.file, name);
}
