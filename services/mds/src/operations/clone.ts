import { BLOCK_BYTES, inSync } from '@weft/cluster';
import { type Args, hasStatus, NfsError } from '@weft/nfs';
import { allDone, defined, maxOf, wallClockNs } from '@weft/runtime';
import { modified, resized } from '../namespace/inode.ts';
import { modeAfterWrite } from '../namespace/permissions.ts';
import type { CopyRange } from '../offload/aligner.ts';
import type { Services } from '../services.ts';
import { inodes } from '../store/schema.ts';
import type { Context } from './context.ts';
import { lastingRight, lengthToCopy } from './copy.ts';

const BLOCK = BigInt(BLOCK_BYTES);

/**
 * RFC 7862 §15.13. NOTSUPP turns CLONE off for a whole mount, so it is only for a cluster that can share no blocks. A
 * request that cannot be served gets INVAL, after which `cp` goes on to COPY.
 */
export async function clone(context: Context, args: Args<'CLONE'>): Promise<void> {
  const { services, current, user } = context;
  const saved = context.source('XDEV');
  const { servers, coupling, aligner, setter, cutter, relay, cloner, store, namespace } = services;
  const [source, file] = [context.fileWithRanges(saved), context.fileWithRanges(current)];
  if (servers.attached.length === 0) throw new NfsError('DELAY');
  if (servers.attached.every(({ usage }) => usage?.sharesBlocks === false)) throw new NfsError('NOTSUPP');
  const rights = [
    lastingRight(context, source, context.resolve(args.sourceStateid, saved), 'read'),
    lastingRight(context, file, context.resolve(args.stateid), 'write'),
  ];
  const rangeNow = (): CopyRange => {
    const { size } = namespace.inode(source);
    const length = lengthToCopy(args, size);
    if (!servers.striping.canStore(maxOf(args.offset, args.sourceOffset) + length)) throw new NfsError('FBIG');
    return requireClonable({ ...args, source, file, length }, size);
  };
  await allDone([coupling.refresh(source), coupling.refresh(file)]);
  if (rangeNow().length === 0n) return;
  await aligner.tryToAlign(rangeNow());

  await setter.withoutIo([source, file], async () => {
    await Promise.all([cutter.finish(source), cutter.finish(file)]);
    const { firstSlot: sourceFirstSlot, size } = namespace.inode(source);
    // A clone that is made again after a crash must find the same bytes.
    await relay.commit({ id: source, firstSlot: sourceFirstSlot }, size);
    for (const requireRight of rights) requireRight();
    const range = rangeNow();
    if (!aligner.isAligned(range) || !canShare(services, range)) throw new NfsError('INVAL');
    const before = namespace.inode(file);
    const after = resized(modified(before, wallClockNs()), maxOf(before.size, range.offset + range.length));
    store.transact((transaction) => {
      transaction.event = { kind: 'written', file };
      transaction.put(inodes, file, { ...after, mode: modeAfterWrite(user, before), isUsedInDoubt: true });
      cloner.record(transaction, file, { ...range, sourceFirstSlot, firstSlot: before.firstSlot });
    });
  });
  // The clone holds from here on. A server that has gone away does its part when it returns.
  await cloner.finish(file)?.catch((error) => {
    if (!hasStatus(error, 'DELAY')) throw error;
  });
}

function requireClonable(range: CopyRange, sourceSize: bigint): CopyRange {
  const { source, sourceOffset, file, offset, length } = range;
  const isWhole = sourceOffset % BLOCK === 0n && offset % BLOCK === 0n;
  const endsWell = length % BLOCK === 0n || sourceOffset + length === sourceSize;
  const overlaps = source === file && sourceOffset < offset + length && offset < sourceOffset + length;
  if (!isWhole || !endsWell || overlaps) throw new NfsError('INVAL');
  return range;
}

/** On a full disk the clone could not be finished, and both files would wait for room. */
function canShare({ servers, namespace }: Services, { file, offset, length }: CopyRange): boolean {
  const usageOf = (name: string) => servers.attached.find((link) => link.name === name)?.usage;
  const slots = servers.striping.slotsBetween(namespace.inode(file).firstSlot, offset, offset + length);
  const names = new Set(
    slots.flatMap((slot) => inSync(defined(servers.map.placements[slot], 'the placement of a slot'))),
  );
  const usages = [...names].map(usageOf);
  if (usages.some((usage) => !usage)) throw new NfsError('DELAY');
  if (usages.some((usage) => usage?.freeBytes === '0')) throw new NfsError('NOSPC');
  return usages.every((usage) => usage?.sharesBlocks);
}
