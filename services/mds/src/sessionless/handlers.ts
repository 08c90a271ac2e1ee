/** NFSv4.0 (RFC 7530). It finds out who is asking, and puts their requests in order; the work is that of later versions. */
import { crc32 } from 'node:zlib';
import {
  ANONYMOUS_STATEID,
  type Args,
  attributeMask,
  intersects,
  isSameStateid,
  LAST_OPERATION,
  NfsError,
  OPEN_FLAGS,
  OPERATIONS,
  type Operation,
  type OperationName,
  READ_BYPASS_STATEID,
  type Result,
  SHARE,
  type Stateid,
  WANT,
} from '@weft/nfs';
import type { Client, Handler, Handlers } from '@weft/nfs-server';
import type { Eventually } from '@weft/runtime';
import { encode } from '@weft/xdr';
import type { Context } from '../operations/context.ts';
import { restoreFilehandle, securityInfo } from '../operations/filehandles.ts';
import { HANDLERS } from '../operations/handlers.ts';
import { advance, type LockState, type OpenState, type State } from '../state/state-table.ts';
import { isNext, type Owner } from './owners.ts';

const LATER = HANDLERS as { readonly [Name in OperationName]: Handler<Context, Name> };
const SIZE = attributeMask('size');

/** Any use of a client ID or a stateid renews the lease, which does not run while the server works (§9.5). */
async function as<T>(context: Context, client: Client, work: () => Eventually<T>): Promise<T> {
  context.named = client;
  context.services.sessionless.renew(client, context.compound.call.connection);
  client.runningRequests++;
  try {
    return await work();
  } finally {
    client.runningRequests--;
  }
}

function stateOf({ services, current }: Context, stateid: Stateid): State {
  const { file } = current;
  const state = services.states.findSessionless(stateid);
  if (state.file !== file) throw new NfsError('BAD_STATEID');
  return state;
}

/** A client that has given up on a request uses its sequence number for the next, which must not get that one's answer. */
function digestOf<Name extends OperationName>({ current }: Context, name: Name, args: Args<Name>): string {
  const operation: Operation = OPERATIONS[name];
  return `${name} ${current.anyFile} ${crc32(encode(operation.args, args))}`;
}

function ownerOf({ services }: Context, { client, kind, owner }: OpenState | LockState): Owner {
  return services.owners.get(client, kind, owner);
}

/** A seqid of 0 has no meaning of its own here, and an open is of no use until it is confirmed. */
function requireUsable(context: Context, state: State, { seqid }: Stateid): void {
  if (state.kind === 'open' && !ownerOf(context, state).isConfirmed) throw new NfsError('BAD_STATEID');
  if (seqid === 0) throw new NfsError('OLD_STATEID');
}

function withStateid<Name extends 'READ' | 'WRITE' | 'SETATTR' | 'DELEGRETURN'>(name: Name): Handler<Context, Name> {
  return (context, args) => {
    const { stateid } = args as { stateid: Stateid };
    if (isSameStateid(stateid, ANONYMOUS_STATEID) || isSameStateid(stateid, READ_BYPASS_STATEID))
      return LATER[name](context, args);
    const state = stateOf(context, stateid);
    requireUsable(context, state, stateid);
    return as(context, state.client, () => LATER[name](context, args));
  };
}

/** Runs a request in the turn of the owner that the stateid belongs to. */
function inTurnOf<T, Name extends 'CLOSE' | 'LOCK' | 'LOCKU' | 'OPEN_CONFIRM' | 'OPEN_DOWNGRADE'>(
  context: Context,
  kind: 'open' | 'lock',
  operation: Name,
  args: Args<Name>,
  run: (state: OpenState | LockState, owner: Owner) => Eventually<T>,
  { stateid, seqid } = args as { stateid: Stateid; seqid: number },
): Promise<T> {
  const state = stateOf(context, stateid);
  if (state.kind !== kind) throw new NfsError('BAD_STATEID');
  const owner = ownerOf(context, state);
  const checked = (): Eventually<T> => {
    if (operation !== 'OPEN_CONFIRM') requireUsable(context, state, stateid);
    return run(state, owner);
  };
  return as(context, state.client, () =>
    context.services.owners.inTurn(context, owner, digestOf(context, operation, args), seqid, checked),
  );
}

/** §16.16 */
function open(context: Context, args: Args<'OPEN'>): Promise<Result<'OPEN'>> {
  const { sessionless, owners, states, opens } = context.services;
  const {
    claim,
    creation,
    seqid,
    owner: { clientId, name },
  } = args;
  const isLater = claim.kind === 'handle' || claim.kind.endsWith('Handle') || creation?.kind === 'exclusive';
  if (isLater) throw new NfsError('BADXDR');
  if (!context.current.isSet) throw new NfsError('NOFILEHANDLE');
  const client = sessionless.confirmedClient(clientId);
  const owner = owners.get(client, 'open', name);
  const request = digestOf(context, 'OPEN', args);
  return as(context, client, async () => {
    // §16.18.5: another OPEN says that the one which awaits confirmation was a stray.
    if (!owner.isConfirmed && owner.last && owner.last.request !== request) {
      const isStray = (state: State): state is OpenState => state.kind === 'open' && state.owner === name;
      const strays = owner.last.outcome instanceof Error ? [] : states.heldBy(client).filter(isStray);
      owner.seqid = owner.last = undefined;
      await Promise.all(strays.map((stray) => opens.close(stray)));
    }
    return owners.inTurn(context, owner, request, seqid, async () => {
      if (args.access > SHARE.both) throw new NfsError('INVAL');
      // A client could not confirm these in time, or by then has no need to.
      const needsNoConfirmation = claim.kind === 'previous' || claim.kind === 'delegatedName';
      const mustConfirm = !owner.isConfirmed && !needsNoConfirmation;
      const result = await LATER.OPEN(context, {
        ...args,
        access: args.access | (mustConfirm ? WANT.noDelegation : 0),
      });
      owner.isConfirmed = !mustConfirm;
      const flags = OPEN_FLAGS.posixLocks | (mustConfirm ? OPEN_FLAGS.mustConfirm : 0);
      return { ...result, flags, delegation: mustConfirm ? { kind: 'none' } : result.delegation };
    });
  });
}

/** §16.18 */
function confirmOpen(context: Context, args: Args<'OPEN_CONFIRM'>): Promise<Result<'OPEN_CONFIRM'>> {
  const { services, regularFile: file } = context;
  return inTurnOf(context, 'open', 'OPEN_CONFIRM', args, (state, owner) => {
    if (owner.isConfirmed) throw new NfsError('BAD_STATEID');
    services.states.find(state.client, args.stateid, file);
    owner.isConfirmed = true;
    return advance(state);
  });
}

/** §16.2 */
function close(context: Context, args: Args<'CLOSE'>): Promise<Result<'CLOSE'>> {
  const { owners } = context.services;
  const closer = owners.closers.get(args.stateid.other);
  if (closer && !closer.client.isGone) {
    if (args.seqid !== closer.seqid && !isNext(closer, args.seqid)) throw new NfsError('BAD_STATEID');
    return owners.inTurn(context, closer, digestOf(context, 'CLOSE', args), args.seqid, () =>
      Promise.reject(new NfsError('BAD_STATEID')),
    );
  }
  return inTurnOf(context, 'open', 'CLOSE', args, (state, owner) => {
    const closing = LATER.CLOSE(context, args);
    owners.closers.set(state.other, owner);
    return closing;
  });
}

/** §16.10 */
function lock(context: Context, args: Args<'LOCK'>): Promise<Result<'LOCK'>> {
  const { sessionless, owners } = context.services;
  const { locker } = args;
  if (locker.kind === 'known') return inTurnOf(context, 'lock', 'LOCK', args, () => LATER.LOCK(context, args), locker);
  if (!context.current.isSet) throw new NfsError('NOFILEHANDLE');
  const client = sessionless.confirmedClient(locker.owner.clientId);
  const run = (state: OpenState | LockState): Promise<Result<'LOCK'>> => {
    if (state.client !== client) throw new NfsError('BAD_STATEID');
    const { name } = locker.owner;
    const owner = owners.get(client, 'lock', name);
    // The client cannot know whether an owner that has no stateid for this file is still remembered.
    if (![...(state as OpenState).locks].some((each) => each.owner === name)) owner.seqid = undefined;
    return owners.inTurn(context, owner, digestOf(context, 'LOCK', args), locker.seqid, () =>
      LATER.LOCK(context, args),
    );
  };
  return inTurnOf(context, 'open', 'LOCK', args, run, { stateid: locker.stateid, seqid: locker.openSeqid });
}

/** §16.37 */
function releaseLockOwner(context: Context, { owner }: Args<'RELEASE_LOCKOWNER'>): Promise<void> {
  const { sessionless, owners, locks, opens } = context.services;
  const client = sessionless.confirmedClient(owner.clientId);
  return as(context, client, async () => {
    const held = locks.statesOf(client, owner.name);
    if (held.some((state) => locks.holdsAny(state))) throw new NfsError('LOCKS_HELD');
    owners.forget(client, 'lock', owner.name);
    await Promise.all(held.map((state) => opens.free(state)));
  });
}

/** §16.28 */
function renew(context: Context, { clientId }: Args<'RENEW'>): Promise<void> {
  const { sessionless, delegations } = context.services;
  const client = sessionless.confirmedClient(clientId);
  return as(context, client, () => {
    if (delegations.countOf(client) > 0 && !client.hasBackchannel) throw new NfsError('CB_PATH_DOWN');
  });
}

const isOldEnough = ([name]: [string, unknown]): boolean =>
  OPERATIONS[name as OperationName].number <= (LAST_OPERATION[0] as number);

export const SESSIONLESS_HANDLERS: Handlers<Context> = {
  ...Object.fromEntries(Object.entries(HANDLERS).filter(isOldEnough)),
  CLOSE: close,
  DELEGRETURN: withStateid('DELEGRETURN'),
  LOCK: lock,
  LOCKT(context, args) {
    const { services, current } = context;
    if (!current.isSet) throw new NfsError('NOFILEHANDLE');
    return as(context, services.sessionless.confirmedClient(args.owner.clientId), () => LATER.LOCKT(context, args));
  },
  LOCKU: (context, args) => inTurnOf(context, 'lock', 'LOCKU', args, () => LATER.LOCKU(context, args)),
  OPEN: open,
  OPEN_CONFIRM: confirmOpen,
  OPEN_DOWNGRADE: (context, args) =>
    inTurnOf(context, 'open', 'OPEN_DOWNGRADE', args, () => LATER.OPEN_DOWNGRADE(context, args)),
  READ: withStateid('READ'),
  RELEASE_LOCKOWNER: releaseLockOwner,
  RENEW: renew,
  RESTOREFH(context) {
    if (!context.saved.isSet) throw new NfsError('RESTOREFH');
    restoreFilehandle(context);
  },
  /** It leaves the current filehandle as it is. */
  SECINFO(context, args) {
    const { current } = context;
    const flavors = securityInfo(context, args);
    context.current = current;
    return flavors;
  },
  /** Only a change of size needs a stateid. */
  SETATTR: (context, args) =>
    (intersects(args.attributes.mask, SIZE) ? withStateid('SETATTR') : LATER.SETATTR)(context, args),
  SETCLIENTID: ({ services, compound }, args) => services.sessionless.propose(compound.call, args),
  SETCLIENTID_CONFIRM: ({ services, compound }, args) => services.sessionless.confirm(compound.call, args),
  WRITE: withStateid('WRITE'),
};
