/** The operations that make, use and end sessions. */
import { type Args, type ChannelLimits, NfsError, type Result, SEQUENCE_FLAGS, SESSION_FLAGS } from '@weft/nfs';
import { MAX_RECORD_BYTES } from '@weft/rpc';
import { type Eventually, limits } from '@weft/runtime';
import { callbackSenderOf } from './callback-security.ts';
import { principalOf } from './client.ts';
import { ownClient, type SessionContext } from './client-operations.ts';
import type { Session } from './session.ts';
import { enforce, isEnforced } from './state-protection.ts';

const MAX_SLOTS = 64;
const MAX_CACHED_REPLY_BYTES = 8192;

/** An RPC header with no credential, a COMPOUND header with no tag, and a SEQUENCE. */
const SMALLEST_REQUEST_BYTES = 40 + 12 + 36;
const SMALLEST_REPLY_BYTES = 24 + 12 + 44;
const SEQUENCE_RESULT_BYTES = 44;

const KNOWN_SESSION_FLAGS = SESSION_FLAGS.persist | SESSION_FLAGS.backchannel | SESSION_FLAGS.rdma;

/** RFC 8881 §18.36 */
export function createSession(
  context: SessionContext,
  args: Args<'CREATE_SESSION'>,
): Eventually<Result<'CREATE_SESSION'>> {
  const { compound, registry, gss } = context;
  const client = ownClient(context, args.clientId, 'CREATE_SESSION');
  if (!client.isConfirmed && client.principal !== principalOf(compound.call)) {
    throw new NfsError('CLID_INUSE');
  }
  const last = client.lastCreation;
  if (args.sequence === last.sequence && last.result) return last.result;
  if (args.sequence !== (last.sequence + 1) >>> 0) throw new NfsError('SEQ_MISORDERED');
  if ((args.flags & ~KNOWN_SESSION_FLAGS) !== 0) throw new NfsError('INVAL');

  const back = usable(args.back);
  const session = registry.createSession(client, foreChannel(args.fore), compound.minorVersion);
  const flags = args.flags & SESSION_FLAGS.backchannel;
  session.backchannel.configure(args.callbackProgram, callbackSenderOf(args.callbackSecurity, compound.call, gss));
  session.bind(compound.call.connection, { forCallbacks: flags !== 0 });
  client.silentChecks = 0;

  // A client that has restarted must not meet its own old locks, so the reply waits until they are gone.
  const created = { sessionId: session.id, sequence: args.sequence, flags, fore: session.limits, back };
  const result = registry.confirm(client)?.then(() => created) ?? created;
  client.lastCreation = { sequence: args.sequence, result };
  return result;
}

function usable(asked: ChannelLimits): ChannelLimits {
  if (asked.maxRequestBytes < SMALLEST_REQUEST_BYTES || asked.maxReplyBytes < SMALLEST_REPLY_BYTES) {
    throw new NfsError('TOOSMALL');
  }
  return { ...asked, headerPadBytes: 0, rdmaReadDepth: undefined };
}

function foreChannel(asked: ChannelLimits): ChannelLimits {
  const maxReplyBytes = Math.min(asked.maxReplyBytes, MAX_RECORD_BYTES);
  return {
    ...usable(asked),
    maxRequestBytes: Math.min(asked.maxRequestBytes, limits.values.maxRecordBytes),
    maxReplyBytes,
    maxCachedReplyBytes: Math.min(asked.maxCachedReplyBytes, maxReplyBytes, MAX_CACHED_REPLY_BYTES),
    maxOperations: Math.max(1, Math.min(asked.maxOperations, limits.values.maxOperations)),
    slots: Math.max(1, Math.min(asked.slots, MAX_SLOTS)),
  };
}

/** RFC 8881 §18.37 */
export function destroySession({ compound, registry }: SessionContext, args: Args<'DESTROY_SESSION'>): void {
  const session = registry.session(args.sessionId);
  enforce(session.client, compound.call, 'DESTROY_SESSION');
  const isLast = compound.index === compound.operationCount - 1;
  if (session === compound.sequenced?.session && !isLast) throw new NfsError('NOT_ONLY_OP');
  if (!session.isBoundTo(compound.call.connection)) throw new NfsError('CONN_NOT_BOUND_TO_SESSION');
  registry.destroySession(session);
}

/** RFC 8881 §18.34 */
export function bindConnection(
  { compound, registry }: SessionContext,
  { sessionId, direction }: Args<'BIND_CONN_TO_SESSION'>,
): Result<'BIND_CONN_TO_SESSION'> {
  if (compound.operationCount > 1) throw new NfsError('NOT_ONLY_OP');
  const session = registry.session(sessionId);
  enforce(session.client, compound.call, 'BIND_CONN_TO_SESSION');
  const { connection } = compound.call;
  if (direction === 'fore' && session.backchannel.connections.has(connection)) throw new NfsError('INVAL');
  session.bind(connection, { forCallbacks: direction !== 'fore' });
  return { sessionId, direction: direction === 'fore' || direction === 'back' ? direction : 'both', rdma: false };
}

/** RFC 8881 §18.33 */
export function backchannelControl({ compound, gss }: SessionContext, args: Args<'BACKCHANNEL_CTL'>): void {
  const { call, session } = compound;
  if (args.callbackSecurity.some((offer) => !callbackSenderOf([offer], call, gss))) throw new NfsError('NOENT');
  session.backchannel.configure(args.callbackProgram, callbackSenderOf(args.callbackSecurity, call, gss));
}

/** RFC 8881 §18.46 */
export function sequence({ compound, registry }: SessionContext, args: Args<'SEQUENCE'>): Result<'SEQUENCE'> {
  if (compound.index > 0) throw new NfsError('SEQUENCE_POS');
  const { call } = compound;
  const session = registry.session(args.sessionId);
  const { limits: agreed, client } = session;
  const isBound = session.isBoundTo(call.connection);
  if (!isBound && isEnforced(client, 'BIND_CONN_TO_SESSION')) throw new NfsError('CONN_NOT_BOUND_TO_SESSION');
  const slot = session.slot(args.slot);
  if (call.requestBytes > agreed.maxRequestBytes) throw new NfsError('REQ_TOO_BIG');
  if (compound.operationCount > agreed.maxOperations) {
    limits.allows('maxOperations', compound.operationCount, call.connection.remote.host);
    throw new NfsError('TOO_MANY_OPS');
  }
  const replyBytes = call.replyBytes + SEQUENCE_RESULT_BYTES;
  if (replyBytes > agreed.maxReplyBytes) throw new NfsError('REP_TOO_BIG');
  if (args.cacheThis && replyBytes > agreed.maxCachedReplyBytes) throw new NfsError('REP_TOO_BIG_TO_CACHE');

  const isRetry = slot.admit(args.sequence, principalOf(call), call.flavor) === 'retry';
  compound.sequenced = { session, slot, args, isRetry };
  if (!isBound) session.bind(call.connection, { forCallbacks: false });
  client.silentChecks = 0;
  return {
    sessionId: args.sessionId,
    sequence: args.sequence,
    slot: args.slot,
    highestSlot: agreed.slots - 1,
    targetHighestSlot: agreed.slots - 1,
    flags: callbackFlags(session) | (client.revokedDelegations > 0 ? SEQUENCE_FLAGS.delegationRevoked : 0),
  };
}

function callbackFlags({ backchannel, client }: Session): number {
  if (!backchannel.isLost) return backchannel.hasLostContext ? SEQUENCE_FLAGS.callbackContextsExpired : 0;
  return SEQUENCE_FLAGS.sessionCallbackPathDown | (client.hasBackchannel ? 0 : SEQUENCE_FLAGS.callbackPathDown);
}
