/** How the end that serves checks a call's header (RFC 2203 §5.3.3). */
import type { Eventually } from '@weft/runtime';
import { type Bytes, decode, XdrError } from '@weft/xdr';
import { type Authenticator, authError, type Credential } from '../messages.ts';
import type { Kept } from './context-table.ts';
import { GssEnvelope, isSigned } from './envelope.ts';
import type { SecurityContext } from './security-context.ts';
import type { SequenceWindow } from './sequence-window.ts';
import {
  flavorOfService,
  GSS_VERSION,
  type GssCreation,
  type GssCredential,
  gssCredential,
  SEQUENCE_LIMIT,
} from './wire.ts';

/** The other end of a complete context. */
export interface GssPeer extends Kept {
  readonly context: SecurityContext;
  readonly window: SequenceWindow;
  readonly principal: string;
  /** The principal at this end. */
  readonly service: string;
}

/** The contexts that calls may come with. */
export interface GssGate {
  create(credential: GssCredential, token: Buffer, address: string): { result: GssCreation; verifier: Authenticator };
  find(handle: Bytes): GssPeer | undefined;
  /** Told of each genuine call. */
  heardFrom(peer: GssPeer): void;
  destroy(peer: GssPeer): void;
  userOf(peer: GssPeer): Eventually<Credential>;
}

export function decodeGssCredential({ body }: Authenticator): GssCredential {
  let credential: GssCredential;
  try {
    credential = decode(gssCredential, body);
  } catch (error) {
    throw error instanceof XdrError ? authError('badCredential') : error;
  }
  if (credential.version === GSS_VERSION) return credential;
  throw authError(credential.step === 'begin' ? 'rejectedCredential' : 'badCredential');
}

/** `header` runs up to the verifier. Undefined for a replay, which gets no reply. */
export function authenticate(
  gate: GssGate,
  { handle, service, sequence }: GssCredential,
  header: Buffer,
  verifier: Authenticator,
): { peer: GssPeer; envelope: GssEnvelope } | undefined {
  const flavor = flavorOfService(service);
  if (!flavor) throw authError('badCredential');
  const peer = gate.find(handle);
  if (!peer || !isSigned(peer.context, header, verifier)) throw authError('unknownContext');
  if (sequence >= SEQUENCE_LIMIT || performance.now() >= peer.expiresAtMs) throw authError('spentContext');
  const novelty = peer.window.admit(sequence);
  if (novelty === 'seen') return undefined;
  // This one may be honest, and an NFSv4 client sends a call again only when its connection has closed.
  if (novelty === 'tooOld') throw new Error('a call is older than its Kerberos context remembers');
  gate.heardFrom(peer);
  return { peer, envelope: new GssEnvelope(peer.context, flavor, sequence) };
}
