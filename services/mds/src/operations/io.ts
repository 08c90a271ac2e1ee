/** I/O through the metadata server, for clients without a layout. */
import { ALL_ONES, type Args, NfsError, type Result } from '@weft/nfs';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { minOf } from '@weft/runtime';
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
  const { services, client, user } = context;
  const file = stripedFile(context);
  const check = (): void => services.rights.check(client, user, file.id, context.resolve(args.stateid), 'write');
  // The last check and the start of the write are one step, so whatever takes the right away later waits for the write.
  for (check(); args.data.length > 0 && services.setter.prepareForWrite(user, file.id); check())
    await services.store.durable();
  const result = await services.relay.write(file, { ...args, data: args.data.subarray(0, MAX_PAYLOAD_BYTES) });
  client.traffic.throughMds.writtenBytes += result.count;
  return result;
}

/** RFC 8881 §18.3. It covers the whole file, whatever the range. */
export async function commit(context: Context, { offset, count }: Args<'COMMIT'>): Promise<Result<'COMMIT'>> {
  const { coupling, namespace, relay } = context.services;
  const file = stripedFile(context);
  if (offset + BigInt(count) > ALL_ONES) throw new NfsError('INVAL');
  await coupling.refresh(file.id);
  return relay.commit(file, namespace.inode(file.id).size);
}

function stripedFile({ services, regularFile }: Context): StripedFile {
  return { id: regularFile, firstSlot: services.namespace.inode(regularFile).firstSlot };
}
