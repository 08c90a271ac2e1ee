import { randomInt } from 'node:crypto';
import { type Reader, Writer } from '@weft/xdr';
import {
  type Credential,
  callHeader,
  encodeCredential,
  messageStart,
  NO_AUTHENTICATOR,
  RPC_VERSION,
  RpcRefusal,
  replyHeader,
} from './messages.ts';
import type { Outbox } from './outbox.ts';

export interface Request<T> {
  readonly program: number;
  readonly version: number;
  readonly procedure: number;
  readonly credential?: Credential;
  /** For a call that is sent again. */
  readonly xid?: number | undefined;
  readonly timeoutMs?: number | undefined;
  encodeArgs(writer: Writer): void;
  /** The reader's input is reused as soon as this returns, so a payload must be copied here. */
  decodeResult(reader: Reader): T;
}

/** No reply came, so the call may or may not have been executed. */
export class NoReply extends Error {}

interface Awaited {
  answer(reader: Reader): void;
  fail(error: unknown): void;
}

/** The calls that one end of a connection has made and not had answered. */
export class OutgoingCalls {
  private readonly awaited = new Map<number, Awaited>();
  private lastXid = randomInt(2 ** 32);

  constructor(private readonly outbox: Pick<Outbox, 'send'>) {}

  /** Settles only when the socket is done with the request's payloads, so that the caller may then reuse them. */
  async send<T>(request: Request<T>): Promise<T> {
    this.lastXid = (this.lastXid + 1) >>> 0;
    const { xid = this.lastXid } = request;
    const message = encodeCall(xid, request);
    const result = new Promise<T>((resolve, reject) => {
      this.awaited.set(xid, { answer: (reader) => resolve(request.decodeResult(reader)), fail: reject });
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
    const call = this.awaited.get(xid);
    if (!call) return;
    this.awaited.delete(xid);
    try {
      const { outcome } = replyHeader.decode(reader);
      if (outcome.kind !== 'success') throw new RpcRefusal(outcome);
      call.answer(reader);
    } catch (error) {
      call.fail(error);
    }
  }

  failAll(): void {
    for (const call of this.awaited.values()) call.fail(new NoReply('the connection closed'));
  }
}

function encodeCall(xid: number, request: Request<unknown>): Writer {
  const message = new Writer();
  message.u32(0);
  messageStart.encode(message, { xid, direction: 'call' });
  message.u32(RPC_VERSION);
  const credential = encodeCredential(request.credential);
  callHeader.encode(message, { ...request, credential, verifier: NO_AUTHENTICATOR });
  request.encodeArgs(message);
  return message;
}
