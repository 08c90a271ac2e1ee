/** Work that the data servers do for a client: COPY, WRITE_SAME, and the operations around them. */
import { isDeepStrictEqual } from 'node:util';
import { type FileId, MAX_FILE_BYTES } from '@weft/cluster';
import {
  ALL_ONES,
  type Args,
  isSpecialStateid,
  NfsError,
  type Result,
  type Stateid,
  timeOfNs,
  toNetworkAddress,
} from '@weft/nfs';
import type { Eventually } from '@weft/runtime';
import { RemoteSource } from '../offload/remote-source.ts';
import { blockSource, fileSource, type Source } from '../offload/source.ts';
import { Transfer } from '../offload/transfer.ts';
import { heirOf } from '../state/state-table.ts';
import type { Context } from './context.ts';

const BLOCK_NUMBER_BYTES = 8n;
const MAX_PATTERN_BYTES = 65_536;

/** What a COPY reads, with the check of the right to that. */
interface Reading {
  readonly source: Source;
  readonly length: bigint;
  requireRight(): void;
}

/** RFC 7862 §15.2 */
export async function copy(context: Context, args: Args<'COPY'>): Promise<Result<'COPY'>> {
  const { services, compound, saved, user } = context;
  if (!saved.isSet) throw new NfsError('NOFILEHANDLE');
  const file = context.fileWithRanges(context.current);
  const requireWriteRight = await prepareTarget(context, file, args.stateid);

  const isRemote = args.sourceServers.length > 0 && saved.foreignHandle !== undefined;
  const { source, length, requireRight } = await (isRemote
    ? readRemote(context, args)
    : readLocal(context, file, args));
  const asWriter = <T>(start: () => Eventually<T>): Promise<T> =>
    services.setter.whenWritable(user, file, requireWriteRight, () => {
      requireRight();
      return start();
    });
  const { offset, isConsecutive } = args;
  const transfer = new Transfer(services, { source, file, offset, length, isConsecutive, asWriter });
  const outcome = await services.offloads.carryOut(compound, transfer, args.isSynchronous);
  return { outcome, isConsecutive, isSynchronous: outcome.offload === undefined };
}

/** Checks the right to write, and brings the size up to date. Resolves to the function that checks that right again. */
async function prepareTarget(context: Context, file: FileId, stateid: Stateid): Promise<() => void> {
  const requireRight = lastingRight(context, file, context.resolve(stateid), 'write');
  await context.services.coupling.refresh(file);
  return requireRight;
}

async function readLocal(context: Context, file: FileId, args: Args<'COPY'>): Promise<Reading> {
  const { services } = context;
  const saved = context.source('ACCESS');
  const source = context.fileWithRanges(saved);
  if (source === file) throw new NfsError('INVAL');
  const requireRight = lastingRight(context, source, context.resolve(args.sourceStateid, saved), 'read');
  await services.coupling.refresh(source);
  const { size } = services.namespace.inode(source);
  const length = lengthToCopy(args, size);
  // Moving the file's start costs about as much as sending one stripe unit.
  if (size > services.servers.striping.geometry.stripeUnitBytes)
    await services.aligner.tryToAlign({ ...args, source, file, length });
  return { source: fileSource(services, source, args.sourceOffset), length, requireRight };
}

async function readRemote({ services, saved, user }: Context, args: Args<'COPY'>): Promise<Reading> {
  // With one of these the source would go by this server's address, and not by that of a client that it admits.
  if (isSpecialStateid(args.sourceStateid)) throw new NfsError('BAD_STATEID');
  const foreign = {
    filehandle: saved.foreignHandle ?? '',
    stateid: args.sourceStateid,
    start: args.sourceOffset,
    user,
  };
  const source = await RemoteSource.open(args.sourceServers, foreign, services.copyPeers);
  try {
    // The source checks the right, at every read.
    return { source, length: lengthToCopy(args, source.size), requireRight() {} };
  } catch (error) {
    source.close();
    throw error;
  }
}

/** For COPY and CLONE alike. */
export function lengthToCopy({ sourceOffset, offset, length: asked }: Args<'CLONE'>, sourceSize: bigint): bigint {
  if (sourceOffset + asked > sourceSize) throw new NfsError('INVAL');
  const length = asked || sourceSize - sourceOffset;
  if (offset + length > MAX_FILE_BYTES) throw new NfsError('FBIG');
  return length;
}

/** Checks a right, and returns the function that checks it again. */
export function lastingRight(context: Context, file: FileId, stateid: Stateid, mode: 'read' | 'write'): () => void {
  const { services, client, origin, credential } = context;
  const check = (presented: Stateid): void => {
    const { user } = services.exports.requirePass({ origin, credential }, file, mode);
    services.rights.check(client, user, file, presented, mode);
  };
  check(stateid);
  const state = services.states.peek(stateid.other);
  // While the work goes on, other opens may advance the stateid, and a delegation may be turned into an open.
  return () => check(state ? { seqid: 0, other: heirOf(state).other } : stateid);
}

/** RFC 7862 §15.12 */
export async function writeSame(
  context: Context,
  { stateid, blocks }: Args<'WRITE_SAME'>,
): Promise<Result<'WRITE_SAME'>> {
  const { services, compound, user, regularFile: file } = context;
  const { offset, blockBytes, numberAt, patternAt, pattern } = blocks;
  const fits = (at: bigint, bytes: bigint): boolean => at === ALL_ONES || at + bytes <= blockBytes;
  const isSound = fits(numberAt, BLOCK_NUMBER_BYTES) && fits(patternAt, BigInt(pattern.length));
  if (blockBytes === 0n || !isSound || pattern.length > MAX_PATTERN_BYTES) throw new NfsError('INVAL');
  const length = blockBytes * blocks.blocks;
  if (offset + length > MAX_FILE_BYTES) throw new NfsError('FBIG');
  const requireRight = await prepareTarget(context, file, stateid);
  const asWriter = <T>(start: () => Eventually<T>): Promise<T> =>
    services.setter.whenWritable(user, file, requireRight, start);
  const order = { source: blockSource(blocks), file, offset, length, isConsecutive: true, asWriter };
  return services.offloads.carryOut(compound, new Transfer(services, order), false);
}

/** RFC 7862 §15.3. The destination's address is not checked, since its data servers do the reading. */
export function notifyOfCopy(context: Context, args: Args<'COPY_NOTIFY'>): Result<'COPY_NOTIFY'> {
  const { services, client, user, origin, credential } = context;
  const { states, rights, notices, exports, endpoint } = services;
  const file = context.fileWithRanges(context.current);
  const given = context.resolve(args.stateid);
  const state = states.find(client, given, file);
  if (state.kind === 'layout') throw new NfsError('BAD_STATEID');
  rights.check(client, user, file, given, 'read');
  const requireExport = (): void => {
    const now = exports.requirePass({ origin, credential }, file, 'read');
    if (!isDeepStrictEqual(now.user, user)) throw new NfsError('ACCESS');
  };
  return {
    lease: timeOfNs(BigInt(notices.leaseSeconds) * 1_000_000_000n),
    stateid: notices.add(state, user, requireExport),
    sourceServers: [{ kind: 'address', address: toNetworkAddress(endpoint) }],
  };
}

/** RFC 7862 §15.8: at the destination it stops a copy, and at the source it takes back a COPY_NOTIFY. */
export async function cancelOffload(context: Context, { stateid }: Args<'OFFLOAD_CANCEL'>): Promise<void> {
  const { services, client, current } = context;
  const { offloads, notices, coupling } = services;
  const notice = notices.find(stateid.other, current.file);
  if (notice?.state.client !== client) return offloads.cancel(offloads.find(client, stateid, current.file), 'client');
  notices.remove(notice);
  await coupling.revoke(current.file, [client.id]);
}

/** RFC 7862 §15.9 */
export async function offloadStatus(
  { services, client, current }: Context,
  { stateid }: Args<'OFFLOAD_STATUS'>,
): Promise<Result<'OFFLOAD_STATUS'>> {
  const { transfer, status } = services.offloads.find(client, stateid, current.file);
  const count = transfer.done;
  await services.store.durable();
  return { count, ended: status };
}
