/** The operations that make and end client IDs. */
import { type Args, EXCHANGE_FLAGS, NfsError, type Result } from '@weft/nfs';
import type { Bytes } from '@weft/xdr';
import { type Client, principalOf } from './client.ts';
import type { ClientRegistry } from './client-registry.ts';
import type { Compound } from './compound.ts';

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
  refuseProtection(args.protection);
  if (context.registry.state.mustWait?.(args.owner)) throw new NfsError('DELAY');
  const client = args.flags & EXCHANGE_FLAGS.update ? clientToUpdate(context, args) : clientFor(context, args);
  client.silentChecks = 0;
  // A copy, since a slice of a string would keep all of it alive.
  client.implementation = Buffer.from(args.implementation?.name ?? '').toString('utf8', 0, MAX_IMPLEMENTATION_BYTES);
  const { identity } = context;
  return {
    clientId: client.id,
    sequence: (client.lastCreation.sequence + 1) >>> 0,
    flags: ROLE_FLAGS[identity.role] + (client.isConfirmed ? EXCHANGE_FLAGS.confirmed : 0),
    protection: { kind: 'none' },
    serverMinorId: 0n,
    serverMajorId: identity.majorId,
    serverScope: identity.scope,
    implementation: undefined,
  };
}

function refuseProtection(protection: Args<'EXCHANGE_ID'>['protection']): void {
  if (protection.kind === 'none') return;
  // A machine credential has to come by RPCSEC_GSS.
  if (protection.kind === 'machine') throw new NfsError('INVAL');
  const { hashes, ciphers, window } = protection;
  throw new NfsError(hashes.length === 0 || ciphers.length === 0 || window === 0 ? 'INVAL' : 'ENCR_ALG_UNSUPP');
}

/** Cases 1 to 5 of §18.35.4. */
function clientFor({ compound, registry }: SessionContext, { owner, verifier }: Args<'EXCHANGE_ID'>): Client {
  const principal = principalOf(compound.call.credential);
  const known = registry.confirmedFor(owner);
  if (known && known.principal !== principal) {
    if (known.sessions.size > 0 || registry.state.holdsAny(known)) throw new NfsError('CLID_INUSE');
    void registry.remove(known);
  } else if (known?.verifier === verifier && known.kind === 'sessions') return known;
  return registry.register(owner, verifier, principal, compound.call.connection.remote.host, 'sessions');
}

/** Cases 6 to 9 of §18.35.4. */
function clientToUpdate({ compound, registry }: SessionContext, { owner, verifier }: Args<'EXCHANGE_ID'>): Client {
  const known = registry.confirmedFor(owner);
  if (known?.kind !== 'sessions') throw new NfsError('NOENT');
  if (known.verifier !== verifier) throw new NfsError('NOT_SAME');
  if (known.principal !== principalOf(compound.call.credential)) throw new NfsError('PERM');
  return known;
}

/** RFC 8881 §18.50 */
export function destroyClientId({ registry }: SessionContext, args: Args<'DESTROY_CLIENTID'>): Promise<void> {
  const client = registry.client(args.clientId);
  if (client.sessions.size > 0 || registry.state.holdsAny(client)) throw new NfsError('CLIENTID_BUSY');
  return registry.remove(client);
}

/** RFC 8881 §18.47: no client ID has SSV protection. */
export function setSsv(): never {
  throw new NfsError('INVAL');
}
