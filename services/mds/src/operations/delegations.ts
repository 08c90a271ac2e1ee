/** Asking for delegations, and giving them back. */
import type { FileId } from '@weft/cluster';
import {
  ACE_TYPES,
  type Args,
  type DelegationRefusal,
  type DelegationResult,
  type DelegationType,
  NfsError,
  type Result,
  SHARE,
  WANT,
} from '@weft/nfs';
import { EVERYONE } from '../namespace/acl.ts';
import { mayTransfer } from '../namespace/permissions.ts';
import { Contended } from '../state/contention.ts';
import { type DelegationState, stateidOf } from '../state/state-table.ts';
import type { Context } from './context.ts';

/** It lets nobody open the file without asking ACCESS. */
const NO_PERMISSIONS = { type: ACE_TYPES.allow, flags: 0, rights: 0, who: EVERYONE };
/** With this, a client flushes at every close, and so learns there of a full disk. */
const NO_SPACE = { kind: 'size', bytes: 0n } as const;
const MOST_FORMER_PERMISSIONS = 16;

export type Delegated = DelegationState | DelegationRefusal | undefined;

export function isGranted(delegated: Delegated): delegated is DelegationState {
  return delegated?.kind === 'delegation';
}

/** `wants` has the bits of `WANT`, and `access` is what the user has been found to be allowed. */
export function delegate(
  { services, client, user, current, compound }: Context,
  file: FileId,
  wants: number,
  access: number,
): Delegated {
  const wanted = wants & WANT.mask;
  if (wanted === WANT.noDelegation) return { kind: 'notWanted' };
  if (wanted === WANT.cancel) return { kind: 'cancelled' };
  const isWrite = wanted === WANT.write || (wanted !== WANT.read && (access & SHARE.write) !== 0);
  const mode = isWrite ? 'write' : 'read';
  if (isWrite && !current.pass.canWrite) return { kind: 'unsupportedType' };
  if (!(access & SHARE[mode]) && !mayTransfer(user, services.namespace.inode(file), mode))
    return { kind: 'unsupportedType' };
  const wantsTimes = compound.minorVersion > 1 && (wants & WANT.times) !== 0;
  return services.delegator.offer({ client, user, file, access, isWrite, wantsTimes, reference: compound.reference });
}

export function reclaim(
  { services, client, user, current, compound }: Context,
  file: FileId,
  type: DelegationType,
  access: number,
): Delegated {
  if (type === 'none' || type === 'refused') return undefined;
  const isWrite = type === 'write' || type === 'writeWithTimes';
  if (isWrite && !current.pass.canWrite) return undefined;
  const wantsTimes = type === 'writeWithTimes';
  return services.delegator.reclaim({ client, user, file, access, isWrite, wantsTimes, reference: compound.reference });
}

/** A reason is given only to a client that has said what it wants. */
export function describeDelegation(delegated: Delegated, wants: number): DelegationResult {
  if (!isGranted(delegated))
    return delegated && wants & WANT.mask ? { kind: 'refused', why: delegated } : { kind: 'none' };
  const { isWrite, hasTimes, standing } = delegated;
  const terms = { stateid: stateidOf(delegated), isRecalled: standing !== 'held', permissions: NO_PERMISSIONS };
  return isWrite
    ? { kind: hasTimes ? 'writeWithTimes' : 'write', ...terms, spaceLimit: NO_SPACE }
    : { kind: 'read', ...terms };
}

/** RFC 8881 §18.49 */
export function wantDelegation(context: Context, { want, claim }: Args<'WANT_DELEGATION'>): Result<'WANT_DELEGATION'> {
  const { services, client } = context;
  const file = context.fileWithRanges(context.current);
  const wanted = want & WANT.mask;
  if (claim.kind === 'previouslyDelegatedHandle') throw new NfsError('NOTSUPP');
  if (wanted === 0 || wanted > WANT.cancel) throw new NfsError('INVAL');
  if (claim.kind === 'handle') {
    services.recovery.requireFinishedReclaims(client);
    return describeDelegation(delegate(context, file, want, SHARE.none), want);
  }
  services.recovery.requireMayReclaim(client);
  const delegated = reclaim(context, file, claim.delegationType, SHARE.none);
  if (!delegated) throw new NfsError('RECLAIM_BAD');
  return describeDelegation(delegated, want);
}

/** RFC 8881 §18.6 */
export function returnDelegation(context: Context, { stateid }: Args<'DELEGRETURN'>): Promise<void> {
  const { services, client, current } = context;
  const delegation = services.states.findOfKind('delegation', client, context.resolve(stateid), current.file);
  return services.delegationRecalls.takeBack(delegation);
}

/** For a client that is about to change the permissions of a file that is delegated to it. */
export function keepPermissions({ services, client }: Context, file: FileId): void {
  const delegation = services.delegations.find(client, file);
  if (!delegation) return;
  const { type, mode, uid, gid, acl } = services.namespace.inode(file);
  // Its opens must become the server's while they can still be checked.
  if (delegation.formerPermissions.length >= MOST_FORMER_PERMISSIONS)
    throw new Contended(services.delegationRecalls.recall(delegation));
  delegation.formerPermissions.push({ type, mode, uid, gid, acl });
}
