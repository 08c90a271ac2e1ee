/** Holes, reservations and hints. */
import { advisedRange, BLOCK_BYTES } from '@weft/cluster';
import { ALL_ONES, type Args, dataBytesIn, isSpecialStateid, NfsError, type Result } from '@weft/nfs';
import { minOf } from '@weft/runtime';
import type { Context } from './context.ts';
import { onceWritable, stripedFile } from './io.ts';

/** RFC 7862 §15.10 */
export async function readPlus(
  context: Context,
  { stateid, offset, count }: Args<'READ_PLUS'>,
): Promise<Result<'READ_PLUS'>> {
  const { services, client, user, compound } = context;
  const file = stripedFile(context);
  services.rights.check(client, user, file.id, context.resolve(stateid), 'read');
  const length = Number(minOf(BigInt(compound.readableCount(count, 'READ_PLUS')), ALL_ONES - offset));
  const result = await services.relay.readPlus(file, offset, compound.call.borrow(length));
  client.traffic.throughMds.readBytes += dataBytesIn(result.segments);
  return result;
}

/** RFC 7862 §15.11. Linux takes eof for "nothing found" when it seeks data. */
export async function seek(context: Context, { stateid, offset, what }: Args<'SEEK'>): Promise<Result<'SEEK'>> {
  const { services, client, user, regularFile: file } = context;
  services.rights.check(client, user, file, context.resolve(stateid), 'read');
  if (what === 'unknown') throw new NfsError('UNION_NOTSUPP');
  await services.coupling.refresh(file);
  const { size } = services.namespace.inode(file);
  if (offset >= size) throw new NfsError('NXIO');
  const found = await services.ranges.seek(file, what, offset, size);
  return { eof: found === size, offset: found };
}

/** RFC 7862 §15.1 */
export function allocate(context: Context, args: Args<'ALLOCATE'>): Promise<void> {
  const file = context.fileWithRanges(context.current);
  const end = endOf(args);
  return onceWritable(context, file, args.stateid, () => context.services.ranges.allocate(file, args.offset, end));
}

/** RFC 7862 §15.4 */
export async function deallocate(context: Context, args: Args<'DEALLOCATE'>): Promise<void> {
  const { ranges, coupling, namespace } = context.services;
  const file = context.fileWithRanges(context.current);
  const end = endOf(args);
  await coupling.refresh(file);
  // The last block is freed only by a hole that covers it all.
  const upTo = minOf(end, namespace.inode(file).size + BigInt(BLOCK_BYTES));
  await onceWritable(context, file, args.stateid, () => ranges.punch(file, args.offset, upTo));
}

/** RFC 7862 §15.5 */
export async function advise(context: Context, args: Args<'IO_ADVISE'>): Promise<Result<'IO_ADVISE'>> {
  const { services, client, user, regularFile: file } = context;
  const stateid = context.resolve(args.stateid);
  if (isSpecialStateid(stateid)) services.rights.check(client, user, file, stateid, 'read');
  else services.states.find(client, stateid, file);
  const range = advisedRange(args);
  await services.ranges.advise(file, range);
  return range;
}

function endOf({ offset, length }: Args<'ALLOCATE'>): bigint {
  if (length === 0n || offset + length > ALL_ONES) throw new NfsError('INVAL');
  return offset + length;
}
