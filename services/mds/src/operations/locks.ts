/** Byte-range locks. */
import { type Args, type LockType, NfsError, type Result, SHARE } from '@weft/nfs';
import type { LockMode, Range } from '../state/range-locks.ts';
import { advance, opensBehind } from '../state/state-table.ts';
import { byteRange } from './byte-range.ts';
import type { Context } from './context.ts';

/** RFC 8881 §18.10 */
export function lock(context: Context, args: Args<'LOCK'>): Result<'LOCK'> {
  const { states, recovery, locks } = context.services;
  const { client, regularFile: file } = context;
  const range = lockRange(args);
  const { locker } = args;
  const stateid = context.resolve(locker.stateid);
  const holder = states.findOfKind(locker.kind === 'known' ? 'lock' : 'open', client, stateid, file);
  const name = locker.kind === 'known' ? holder.owner : locker.owner.name;

  if (args.reclaim) recovery.requireMayReclaim(client);
  else {
    recovery.requireFinishedReclaims(client);
    recovery.requireNoReclaimOf('locks', file);
  }
  const mode = modeOf(args.type);
  const open = opensBehind(holder).find(
    ({ reservation }) => reservation.modes.access & (mode === 'shared' ? SHARE.read : SHARE.write),
  );
  if (!open) throw new NfsError('OPENMODE');
  const isBlocking = args.type === 'blockingRead' || args.type === 'blockingWrite';
  const state = locks.lock(open, { ...range, mode, name }, args.reclaim ? 'reclaim' : isBlocking ? 'wait' : 'try');
  return context.produce(advance(state));
}

/** RFC 8881 §18.11 */
export function testLock({ services, client, regularFile: file }: Context, args: Args<'LOCKT'>): void {
  const range = lockRange(args);
  services.recovery.requireNoReclaimOf('locks', file);
  // The holder of a delegation may have locks that only it knows of.
  services.delegationRecalls.requireNone(client, file, modeOf(args.type) === 'shared' ? 'read' : 'write');
  services.locks.test(client, file, { ...range, mode: modeOf(args.type), name: args.owner.name });
}

/** RFC 8881 §18.12 */
export function unlock(context: Context, args: Args<'LOCKU'>): Result<'LOCKU'> {
  const { services, client, regularFile: file } = context;
  const range = lockRange(args);
  const state = services.states.findOfKind('lock', client, context.resolve(args.stateid), file);
  services.locks.unlock(state, range);
  return context.produce(advance(state));
}

function lockRange({ offset, length }: { offset: bigint; length: bigint }): Range {
  if (length === 0n) throw new NfsError('INVAL');
  return byteRange(offset, length);
}

function modeOf(type: LockType): LockMode {
  return type === 'read' || type === 'blockingRead' ? 'shared' : 'exclusive';
}
