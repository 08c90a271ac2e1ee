/** The messages by which an RPC connection turns to TLS (RFC 9289 §4.1). */
import { Reader, Writer } from '@weft/xdr';
import { AUTH_NONE, AUTH_SYS, callHeader, messageStart, RPC_VERSION, replyHeader } from './messages.ts';
import type { RpcRecord } from './record-assembler.ts';

/** For ALPN. RFC 9289 §7.2 */
export const RPC_PROTOCOL = 'sunrpc';

const AUTH_TLS = 7;
const STARTTLS = { flavor: AUTH_NONE, body: 'STARTTLS' };
const NULL_OF_NFS4 = { program: 100_003, version: 4, procedure: 0 };
const EMPTY = { flavor: AUTH_NONE, body: '' };

/** A call with no credential and no arguments has ten words. These are the places of those after its xid and direction. */
const PROBE_BYTES = 40;
const AT = { rpcVersion: 8, procedure: 20, flavor: 24, credentialBytes: 28, verifier: 32, verifierBytes: 36 };

/** A `ping` is a NULL call, which leaves nothing behind that a later TLS session could be taken to vouch for. */
export function kindOfCall({ buffer, length }: RpcRecord): 'probe' | 'ping' | 'other' {
  const word = (at: number): number => buffer.readUInt32BE(at);
  if (length < PROBE_BYTES || word(AT.rpcVersion) !== RPC_VERSION || word(AT.procedure) !== 0) return 'other';
  const flavor = word(AT.flavor);
  if (flavor === AUTH_NONE || flavor === AUTH_SYS) return 'ping';
  const isBare = length === PROBE_BYTES && [AT.credentialBytes, AT.verifier, AT.verifierBytes].every((at) => !word(at));
  return flavor === AUTH_TLS && isBare ? 'probe' : 'other';
}

export function probe(): Writer {
  const message = begin(1, 'call');
  message.u32(RPC_VERSION);
  callHeader.encode(message, { ...NULL_OF_NFS4, credential: { flavor: AUTH_TLS, body: '' }, verifier: EMPTY });
  return message;
}

export function invitation(xid: number): Writer {
  const message = begin(xid, 'reply');
  replyHeader.encode(message, { kind: 'accepted', verifier: STARTTLS, outcome: { kind: 'success' } });
  return message;
}

export function isInvitation({ buffer, length }: RpcRecord): boolean {
  const reader = new Reader(buffer, length);
  if (messageStart.decode(reader).direction !== 'reply') return false;
  const header = replyHeader.decode(reader);
  return header.kind === 'accepted' && header.verifier.flavor === AUTH_NONE && header.verifier.body === STARTTLS.body;
}

function begin(xid: number, direction: 'call' | 'reply'): Writer {
  const message = new Writer();
  message.u32(0);
  messageStart.encode(message, { xid, direction });
  return message;
}
