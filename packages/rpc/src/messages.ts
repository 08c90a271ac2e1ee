/** The messages of ONC RPC version 2 (RFC 5531 §9), and the credentials that Weft accepts. */
import { array, decode, encodeToBytes, enumeration, type Infer, opaque, struct, u32, union, XdrError } from '@weft/xdr';

export const RPC_VERSION = 2;
export const AUTH_NONE = 0;
export const AUTH_SYS = 1;
export const RPCSEC_GSS = 6;

/** How a call proves who it is from, by the names of the `sec` mount option. */
export const FLAVORS = ['none', 'sys', 'krb5', 'krb5i', 'krb5p'] as const;
export type Flavor = (typeof FLAVORS)[number];

export const messageStart = struct({ xid: u32, direction: enumeration({ call: 0, reply: 1 }) });

export const authenticator = struct({ flavor: u32, body: opaque(400) });
export type Authenticator = Infer<typeof authenticator>;
export const NO_AUTHENTICATOR: Authenticator = { flavor: AUTH_NONE, body: '' };

/** What follows the RPC version in a call. */
export const callHeader = struct({
  program: u32,
  version: u32,
  procedure: u32,
  credential: authenticator,
  verifier: authenticator,
});
export type CallHeader = Infer<typeof callHeader>;

const versionRange = { lowest: u32, highest: u32 };

const acceptance = union({
  success: [0],
  programUnavailable: [1],
  programMismatch: [2, versionRange],
  procedureUnavailable: [3],
  garbageArguments: [4],
  systemError: [5],
});

const authStatus = enumeration(
  {
    badCredential: 1,
    rejectedCredential: 2,
    badVerifier: 3,
    rejectedVerifier: 4,
    tooWeak: 5,
    failed: 7,
    // RPCSEC_GSS_CREDPROBLEM and RPCSEC_GSS_CTXPROBLEM. On either, a client makes a new context.
    unknownContext: 13,
    spentContext: 14,
  },
  'failed',
);

const rejection = union({ rpcMismatch: [0, versionRange], authError: [1, { why: authStatus }] });

export const replyHeader = union({
  accepted: [0, { verifier: authenticator, outcome: acceptance }],
  denied: [1, { outcome: rejection }],
});
export type ReplyHeader = Infer<typeof replyHeader>;
export type Outcome = ReplyHeader['outcome'];

export function replyWith(outcome: Outcome, verifier = NO_AUTHENTICATOR): ReplyHeader {
  return outcome.kind === 'rpcMismatch' || outcome.kind === 'authError'
    ? { kind: 'denied', outcome }
    : { kind: 'accepted', verifier, outcome };
}

/** A call that the RPC layer turns down. A server throws it to send that reply, and a client gets it thrown. */
export class RpcRefusal extends Error {
  constructor(readonly outcome: Outcome) {
    super(`the call was refused: ${outcome.kind === 'authError' ? outcome.why : outcome.kind}`);
  }
}

export function authError(why: Infer<typeof authStatus>): RpcRefusal {
  return new RpcRefusal({ kind: 'authError', why });
}

/** RFC 5531 appendix A */
export const systemCredential = struct({
  stamp: u32,
  machineName: opaque(255),
  uid: u32,
  gid: u32,
  groups: array(u32, 16),
});

export interface User {
  readonly uid: number;
  readonly gid: number;
  readonly groups: readonly number[];
}

/** Who a call is from. Undefined stands for AUTH_NONE, and for a Kerberos principal that is no user. */
export type Credential = User | undefined;

export function encodeCredential(user: Credential): Authenticator {
  if (!user) return NO_AUTHENTICATOR;
  return { flavor: AUTH_SYS, body: encodeToBytes(systemCredential, { stamp: 0, machineName: 'weft', ...user }) };
}

export function decodeCredential({ flavor, body }: Authenticator): Credential {
  if (flavor === AUTH_NONE) return undefined;
  try {
    if (flavor === AUTH_SYS) return decode(systemCredential, body);
  } catch (error) {
    if (!(error instanceof XdrError)) throw error;
  }
  throw authError('badCredential');
}
