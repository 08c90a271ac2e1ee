/** The operations that narrow, end and test state. */
import { type Args, INVALID_STATEID, NfsError, type Result, type Status } from '@weft/nfs';
import { andThen, type Eventually } from '@weft/runtime';
import { advance } from '../state/state-table.ts';
import type { Context } from './context.ts';
import { shareModes } from './open.ts';

/** RFC 8881 §18.2. Locks that are still held go with the open. */
export function close(context: Context, { stateid }: Args<'CLOSE'>): Eventually<Result<'CLOSE'>> {
  const { services, client, current } = context;
  const open = services.states.findOfKind('open', client, context.resolve(stateid), current.file);
  return andThen(services.opens.close(open), () => context.produce(INVALID_STATEID));
}

/** RFC 8881 §18.18 */
export async function downgrade(context: Context, args: Args<'OPEN_DOWNGRADE'>): Promise<Result<'OPEN_DOWNGRADE'>> {
  const { services, client, current } = context;
  const open = services.states.findOfKind('open', client, context.resolve(args.stateid), current.file);
  const fenced = services.opens.downgrade(open, shareModes(args));
  const stateid = advance(open);
  await fenced;
  return context.produce(stateid);
}

/** RFC 8881 §18.38 */
export function freeStateid(context: Context, { stateid }: Args<'FREE_STATEID'>): Promise<void> {
  const { states, locks, opens, delegationRecalls } = context.services;
  const revoked = states.peek(stateid.other);
  if (revoked?.kind === 'delegation' && revoked.standing === 'revoked' && revoked.client === context.client)
    return delegationRecalls.takeBack(revoked);
  const state = states.find(context.client, context.resolve(stateid));
  if (state.kind !== 'lock' || locks.holdsAny(state)) throw new NfsError('LOCKS_HELD');
  return opens.free(state);
}

/** RFC 8881 §18.48 */
export function testStateids(
  { services, client }: Context,
  { stateids }: Args<'TEST_STATEID'>,
): Result<'TEST_STATEID'> {
  return stateids.map((stateid): Status => {
    try {
      services.states.find(client, stateid);
      return 'OK';
    } catch (error) {
      if (error instanceof NfsError) return error.status;
      throw error;
    }
  });
}

/** RFC 8881 §18.51. The form for one file system is about migration, which does not happen here. */
export function reclaimComplete(
  { services, client, current }: Context,
  { oneFileSystem }: Args<'RECLAIM_COMPLETE'>,
): void {
  if (oneFileSystem) {
    if (!current.isSet) throw new NfsError('NOFILEHANDLE');
    return;
  }
  services.recovery.finishReclaims(client);
  // Grace may have ended in the middle of its reclaims, and dropped its record.
  if (services.states.holdsAny(client)) services.recovery.remember(client);
}
