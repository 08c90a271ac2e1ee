/** The operations that make and end client IDs. */
import { type Args, EXCHANGE_FLAGS, NfsError, type Result } from '@weft/nfs';
import type { GssGate } from '@weft/rpc';
import { type Bytes, textOfBytes } from '@weft/xdr';
import { applicantOf, type Client, principalOf } from './client.ts';
import type { ClientRegistry } from './client-registry.ts';
import type { Compound } from './compound.ts';
import {
  claimOn,
  enforce,
  grantedProtection,
  hasCredentialOf,
  isFromHostOf,
  type MachineProtection,
} from './state-protection.ts';

export interface ServerIdentity {
  readonly role: 'metadataServer' | 'dataServer';
  /** Linux merges servers whose major IDs are equal, so each has its own, and keeps it across restarts. */
  readonly majorId: Bytes;
  readonly scope: Bytes;
}

export interface SessionContext {
  readonly compound: Compound;
  readonly registry: ClientRegistry;
  readonly identity: ServerIdentity;
  readonly gss: GssGate | undefined;
  /** Logs at a bounded rate. */
  warn(fields: object, message: string): void;
}

const MAX_IMPLEMENTATION_BYTES = 256;

/** Those of minor version 1. */
const { confirmed: _onlyInReplies, supportsFencing: _newerFlag, ...REQUEST_FLAGS } = EXCHANGE_FLAGS;
const KNOWN_REQUEST_FLAGS = Object.values(REQUEST_FLAGS).reduce<number>((all, flag) => all | flag, 0);

const ROLE_FLAGS = {
  metadataServer: EXCHANGE_FLAGS.metadataServer | EXCHANGE_FLAGS.supportsReferrals,
  dataServer: EXCHANGE_FLAGS.dataServer,
};

/** RFC 8881 §18.35 */
export function exchangeId(context: SessionContext, args: Args<'EXCHANGE_ID'>): Result<'EXCHANGE_ID'> {
  const known = KNOWN_REQUEST_FLAGS | (context.compound.minorVersion > 1 ? EXCHANGE_FLAGS.supportsFencing : 0);
  if ((args.flags & ~known) !== 0) throw new NfsError('INVAL');
  const protection = grantedProtection(context.compound.call, args.protection);
  if (context.registry.state.mustWait?.(applicantOf(context.compound.call, args))) throw new NfsError('DELAY');
  const client =
    args.flags & EXCHANGE_FLAGS.update ? clientToUpdate(context, args) : clientFor(context, args, protection);
  client.noteAddress(context.compound.call.connection.remote.host);
  client.silentChecks = 0;
  client.isEvicted = false;
  // A copy, since a slice of a string would keep all of it alive.
  client.implementation = Buffer.from(args.implementation?.name ?? '').toString('utf8', 0, MAX_IMPLEMENTATION_BYTES);
  const { identity } = context;
  return {
    clientId: client.id,
    sequence: (client.lastCreation.sequence + 1) >>> 0,
    flags: ROLE_FLAGS[identity.role] + (client.isConfirmed ? EXCHANGE_FLAGS.confirmed : 0),
    protection: client.protection ?? { kind: 'none' },
    serverMinorId: 0n,
    serverMajorId: identity.majorId,
    serverScope: identity.scope,
    implementation: undefined,
  };
}

/** Cases 1 to 5 of §18.35.4. */
function clientFor(
  { compound: { call }, registry, warn }: SessionContext,
  { owner, verifier }: Args<'EXCHANGE_ID'>,
  protection: MachineProtection | undefined,
): Client {
  const { host } = call.connection.remote;
  const known = registry.confirmedFor(owner);
  const claim = known && claimOn(known, call, verifier);
  if (known && claim !== 'own') {
    if (!known.isEvicted && (known.protection || known.sessions.size > 0 || registry.state.holdsAny(known))) {
      const fields = { client: textOfBytes(owner), address: host, holder: known.address };
      warn(fields, 'refused a client whose name another has; it is free when that lease ends');
      // Linux gives up for good on CLID_INUSE, and a host that has only moved should get in later.
      throw new NfsError(claim === 'otherHost' ? 'DELAY' : 'CLID_INUSE');
    }
    void registry.remove(known);
  } else if (known?.verifier === verifier && known.kind === 'sessions') return known;
  const client = registry.register(owner, verifier, principalOf(call), host, 'sessions');
  client.protection = protection;
  return client;
}

/** Cases 6 to 9 of §18.35.4. */
function clientToUpdate({ compound, registry }: SessionContext, { owner, verifier }: Args<'EXCHANGE_ID'>): Client {
  const known = registry.confirmedFor(owner);
  if (known?.kind !== 'sessions') throw new NfsError('NOENT');
  if (known.verifier !== verifier) throw new NfsError('NOT_SAME');
  if (!hasCredentialOf(known, compound.call)) throw new NfsError('PERM');
  return known;
}

/** To a stranger, a client's ID is like any other number. The client itself, at a new address, then sends EXCHANGE_ID. */
export function ownClient(
  { compound: { call }, registry }: SessionContext,
  id: bigint,
  operation: 'CREATE_SESSION' | 'DESTROY_CLIENTID',
): Client {
  const client = registry.client(id);
  enforce(client, call, operation);
  if (!isFromHostOf(client, call)) throw new NfsError('STALE_CLIENTID');
  return client;
}

/** RFC 8881 §18.50 */
export function destroyClientId(context: SessionContext, args: Args<'DESTROY_CLIENTID'>): Promise<void> {
  const { registry } = context;
  const client = ownClient(context, args.clientId, 'DESTROY_CLIENTID');
  if (client.sessions.size > 0 || registry.state.holdsAny(client)) throw new NfsError('CLIENTID_BUSY');
  return registry.remove(client);
}

/** RFC 8881 §18.47: no client ID has SSV protection. */
export function setSsv(): never {
  throw new NfsError('INVAL');
}
