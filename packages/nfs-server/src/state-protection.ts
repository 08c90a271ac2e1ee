/** Who may act for a client ID: with SP4_MACH_CRED (RFC 8881 §2.10.8.3), and as far as can be told without it. */
import { type Args, type Bitmap, bitmapOf, bitsOf, intersection, intersects, NfsError, operationMask } from '@weft/nfs';
import type { Call } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import { type Client, principalOf } from './client.ts';

const ENFORCEABLE = [
  'BIND_CONN_TO_SESSION',
  'CREATE_SESSION',
  'DESTROY_CLIENTID',
  'DESTROY_SESSION',
  'EXCHANGE_ID',
] as const;

/** It must be among them if it is asked for, though nobody gets more than NOTSUPP from it. */
const DELEGPURGE = 7;

/** What gives up state. Never WRITE: Linux would send all its data with the machine's credential, and unencrypted. */
const ALLOWABLE = [
  'CLOSE',
  'DELEGRETURN',
  'FREE_STATEID',
  'LAYOUTRETURN',
  'LOCKU',
  'OPEN_DOWNGRADE',
  'TEST_STATEID',
] as const;

/** The operations that must, and that may, come with the credential of the machine that made the client ID. */
export interface MachineProtection {
  readonly kind: 'machine';
  readonly mustEnforce: Bitmap;
  readonly mustAllow: Bitmap;
}

/** RFC 8881 §18.35.3 */
export function grantedProtection(call: Call, asked: Args<'EXCHANGE_ID'>['protection']): MachineProtection | undefined {
  if (asked.kind === 'none') return undefined;
  if (asked.kind === 'ssv') {
    const { hashes, ciphers, window } = asked;
    throw new NfsError(hashes.length === 0 || ciphers.length === 0 || window === 0 ? 'INVAL' : 'ENCR_ALG_UNSUPP');
  }
  if (!hasIntegrity(call)) throw new NfsError('INVAL');
  return {
    kind: 'machine',
    mustEnforce: intersection(bitmapOf([...bitsOf(operationMask(...ENFORCEABLE)), DELEGPURGE]), asked.mustEnforce),
    mustAllow: intersection(operationMask(...ALLOWABLE), asked.mustAllow),
  };
}

function hasIntegrity({ flavor }: Call): boolean {
  return flavor === 'krb5i' || flavor === 'krb5p';
}

/** Whether a call has the credential that a client ID was made with. */
export function hasCredentialOf(client: Client, call: Call): boolean {
  return client.principal === principalOf(call) && (!client.protection || hasIntegrity(call));
}

export function isEnforced({ protection }: Client, name: (typeof ENFORCEABLE)[number]): boolean {
  return protection !== undefined && intersects(protection.mustEnforce, operationMask(name));
}

export function enforce(client: Client, call: Call, name: (typeof ENFORCEABLE)[number]): void {
  if (isEnforced(client, name) && !hasCredentialOf(client, call)) throw new NfsError('WRONG_CRED');
}

/** Any host can claim a uid, so without Kerberos only the address tells one host from another. */
export function isFromHostOf(client: Client, call: Call): boolean {
  const isProved = call.principal !== undefined && call.principal === client.principal;
  return isProved || client.isKnownAt(call.connection.remote.host);
}

/**
 * What a call that names a client's owner is to that client. The verifier shows that another address is the same
 * host's. A new verifier from a new address is an impostor's, or that of a host that has restarted there.
 */
export function claimOn(client: Client, call: Call, verifier: Bytes): 'own' | 'otherPrincipal' | 'otherHost' {
  if (!hasCredentialOf(client, call)) return 'otherPrincipal';
  return verifier === client.verifier || isFromHostOf(client, call) ? 'own' : 'otherHost';
}
