import { randomInt } from 'node:crypto';
import { Reader, Writer, XdrError } from '@weft/xdr';
import { type GssEnvelope, signed } from './gss/envelope.ts';
import type { Stamp, Stamper } from './gss/signer.ts';
import {
  type Authenticator,
  authError,
  authenticator,
  type Credential,
  encodeCredential,
  messageStart,
  NO_AUTHENTICATOR,
  RPC_VERSION,
  RpcRefusal,
  replyHeader,
} from './messages.ts';
import type { Outbox } from './outbox.ts';

/** Who a call is sent as: by AUTH_NONE, AUTH_SYS or RPCSEC_GSS. */
export type Sender = Credential | Stamper;

export interface Request<T> {
  readonly program: number;
  readonly version: number;
  readonly procedure: number;
  readonly credential?: Sender;
  /** For a call that is sent again. */
  readonly xid?: number | undefined;
  readonly timeoutMs?: number | undefined;
  encodeArgs(writer: Writer): void;
  /** The reader's input is reused as soon as this returns, so a payload must be copied here. */
  decodeResult(reader: Reader, verifier: Authenticator): T;
}

/** No reply came, so the call may or may not have been executed. */
export class NoReply extends Error {}

interface Awaited {
  readonly envelope: GssEnvelope | undefined;
  answer(reader: Reader, verifier: Authenticator): void;
  fail(error: unknown): void;
}

/** The calls that one end of a connection has made and not had answered. */
export class OutgoingCalls {
  private readonly awaited = new Map<number, Awaited>();
  private lastXid = randomInt(2 ** 32);
  private hasCalled = false;

  constructor(private readonly outbox: Pick<Outbox, 'send'>) {}

  /** Settles only when the socket is done with the request's payloads, so that the caller may then reuse them. */
  async send<T>(request: Request<T>): Promise<T> {
    this.lastXid = (this.lastXid + 1) >>> 0;
    const { xid = this.lastXid } = request;
    this.hasCalled = true;
    const stamp = stampOf(request.credential);
    const message = encodeCall(xid, request, stamp);
    const result = new Promise<T>((resolve, reject) => {
      const answer: Awaited['answer'] = (reader, verifier) => resolve(request.decodeResult(reader, verifier));
      this.awaited.set(xid, { envelope: stamp.envelope, answer, fail: reject });
    });
    const sent = new Promise<void>((resolve) => this.outbox.send(message, resolve));
    const { timeoutMs } = request;
    const giveUp = (): void => this.awaited.get(xid)?.fail(new NoReply(`no reply within ${timeoutMs} ms`));
    const timer = timeoutMs === undefined ? undefined : setTimeout(giveUp, timeoutMs);
    try {
      return await result;
    } finally {
      clearTimeout(timer);
      this.awaited.delete(xid);
      if (message.chunks().length > 1) await sent;
    }
  }

  /** A reply that nobody waits for any more is dropped. */
  receive(xid: number, reader: Reader): void {
    if (!this.hasCalled) throw new XdrError('a reply has come to no call');
    const call = this.awaited.get(xid);
    if (!call) return;
    this.awaited.delete(xid);
    try {
      const header = replyHeader.decode(reader);
      const { envelope } = call;
      if (header.kind === 'denied') throw new RpcRefusal(header.outcome);
      if (envelope && !envelope.isReplyVerifier(header.verifier)) throw authError('badVerifier');
      if (header.outcome.kind !== 'success') throw new RpcRefusal(header.outcome);
      call.answer(envelope ? new Reader(envelope.open(reader)) : reader, header.verifier);
    } catch (error) {
      call.fail(error);
    }
  }

  failAll(): void {
    for (const call of this.awaited.values()) call.fail(new NoReply('the connection closed'));
  }
}

function stampOf(sender: Sender): Stamp {
  return !sender || 'uid' in sender ? { credential: encodeCredential(sender) } : sender.stamp();
}

/** A call's record, after a word that is left for its mark. */
export function encodeCall(
  xid: number,
  request: Omit<Request<unknown>, 'decodeResult'>,
  { credential, envelope }: Stamp = stampOf(request.credential),
): Writer {
  const message = new Writer();
  message.u32(0);
  const start = message.mark();
  messageStart.encode(message, { xid, direction: 'call' });
  message.u32(RPC_VERSION);
  message.u32(request.program);
  message.u32(request.version);
  message.u32(request.procedure);
  authenticator.encode(message, credential);
  authenticator.encode(
    message,
    envelope ? signed(envelope.context, message.toBuffer().subarray(start)) : NO_AUTHENTICATOR,
  );
  envelope?.begin(message);
  request.encodeArgs(message);
  envelope?.seal(message, Buffer.allocUnsafe);
  return message;
}
