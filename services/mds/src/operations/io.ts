/** I/O through the metadata server, for clients without a layout. */

import type { FileId } from '@weft/cluster';
import { ALL_ONES, type Args, NfsError, type Result, type Stateid } from '@weft/nfs';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { type Eventually, minOf } from '@weft/runtime';
import type { StripedFile } from '../data/relay.ts';
import type { Context } from './context.ts';

/** RFC 8881 §18.22 */
export async function read(context: Context, { stateid, offset, count }: Args<'READ'>): Promise<Result<'READ'>> {
  const { services, client, user, compound } = context;
  const file = stripedFile(context);
  services.rights.check(client, user, file.id, context.resolve(stateid), 'read');
  const length = Number(minOf(BigInt(compound.readableCount(count)), ALL_ONES - offset));
  const result = await services.relay.read(file, offset, compound.call.borrow(length));
  client.traffic.throughMds.readBytes += result.data.length;
  return result;
}

/** RFC 8881 §18.32 */
export async function write(context: Context, args: Args<'WRITE'>): Promise<Result<'WRITE'>> {
  const { services, client, regularFile: file } = context;
  const data = args.data.subarray(0, MAX_PAYLOAD_BYTES);
  const start = (): Promise<Result<'WRITE'>> => services.relay.write(stripedFile(context), { ...args, data });
  const result = await onceWritable(context, file, args.stateid, start, data.length > 0);
  client.traffic.throughMds.writtenBytes += result.count;
  return result;
}

export function onceWritable<T>(
  context: Context,
  file: FileId,
  stateid: Stateid,
  start: () => Eventually<T>,
  hasEffect = true,
): Promise<T> {
  const { services, client, user } = context;
  const check = (): void => services.rights.check(client, user, file, context.resolve(stateid), 'write');
  return services.setter.whenWritable(user, file, check, start, hasEffect);
}

/** RFC 8881 §18.3. It covers the whole file, whatever the range. */
export async function commit(context: Context, { offset, count }: Args<'COMMIT'>): Promise<Result<'COMMIT'>> {
  const { coupling, namespace, relay } = context.services;
  const file = stripedFile(context);
  if (offset + BigInt(count) > ALL_ONES) throw new NfsError('INVAL');
  await coupling.refresh(file.id);
  return relay.commit(file, namespace.inode(file.id).size);
}

export function stripedFile({ services, regularFile }: Context): StripedFile {
  return { id: regularFile, firstSlot: services.namespace.inode(regularFile).firstSlot };
}
