/** RPC over UDP, for the small protocols around NFSv3. */
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import { type Endpoint, ignore } from '@weft/runtime';
import { Reader, XdrError } from '@weft/xdr';
import { buffers } from './buffer-pool.ts';
import { Call, type Channel, type Program } from './call.ts';
import { withoutMapping } from './connection.ts';
import { decodeCredential, messageStart } from './messages.ts';
import { OutgoingCalls, type Request } from './outgoing-calls.ts';
import { MARK_BYTES } from './record-assembler.ts';

const LARGEST_CALL_BYTES = 8192;
const MOST_CALLS = 1024;
const MOST_CALLS_AN_ADDRESS = MOST_CALLS / 4;
const RESEND_MS = 500;

/** Resolves to the reply, or to undefined where there is to be none. */
export type DatagramHandler = (message: Buffer, from: Endpoint) => Promise<Buffer | undefined>;

export function answererOf(programs: readonly Program<Channel>[]): DatagramHandler {
  return async (message, remote) => {
    const record = { buffer: buffers.take(message.length), length: message.length };
    message.copy(record.buffer);
    const reader = new Reader(record.buffer, record.length);
    const channel = {
      remote,
      isClosed: false,
      encryption: 'none' as const,
      heldBytes: 0,
      credentialOf: decodeCredential,
    };
    let call: Call<Channel> | undefined;
    try {
      const { xid, direction } = messageStart.decode(reader);
      if (direction !== 'call') return undefined;
      call = new Call(channel, record, xid, reader);
      await call.run(programs);
    } catch (error) {
      if (!call?.refuse(error)) return undefined;
    } finally {
      channel.isClosed = true;
      buffers.give(record.buffer);
    }
    return call.reply.toBuffer().subarray(MARK_BYTES);
  };
}

/** A UDP port. A source address can be forged, so one that is not allowed gets no answer at all. */
export class DatagramPort {
  /** While there is none, datagrams are dropped. */
  handler: DatagramHandler | undefined;
  private running = 0;
  private readonly runningByAddress = new Map<string, number>();

  private constructor(private readonly socket: Socket) {}

  static async bind({ host, port }: Endpoint, allows: (host: string) => boolean): Promise<DatagramPort> {
    const socket = socketFor(host);
    await once(socket.bind(port, host), 'listening').catch((error) => {
      socket.close();
      throw error;
    });
    const bound = new DatagramPort(socket.on('error', ignore));
    socket.on('message', (message, { address, port }) => {
      const from = { host: withoutMapping(address), port };
      if (message.length > LARGEST_CALL_BYTES || !allows(from.host)) return;
      bound.answer(message, from, address).catch(ignore);
    });
    return bound;
  }

  close(): void {
    this.socket.close();
  }

  private async answer(message: Buffer, from: Endpoint, address: string): Promise<void> {
    const own = this.runningByAddress.get(address) ?? 0;
    if (!this.handler || this.running >= MOST_CALLS || own >= MOST_CALLS_AN_ADDRESS) return;
    this.count(address, 1);
    const reply = await this.handler(message, from).finally(() => this.count(address, -1));
    if (reply) this.socket.send(reply, from.port, address);
  }

  private count(address: string, change: number): void {
    this.running += change;
    const own = (this.runningByAddress.get(address) ?? 0) + change;
    if (own > 0) this.runningByAddress.set(address, own);
    else this.runningByAddress.delete(address);
  }
}

/** Makes one call from a socket of its own, and sends it again until it is answered, unless it `isSentOnce`. */
export async function callByDatagram<T>(
  { host, port }: Endpoint,
  request: Request<T> & { readonly timeoutMs: number; readonly isSentOnce?: boolean },
  localAddress?: string,
): Promise<T> {
  const socket = socketFor(host);
  let timer: NodeJS.Timeout | undefined;
  const calls = new OutgoingCalls({
    send(message, done) {
      const send = (): void => socket.send(message.toBuffer().subarray(MARK_BYTES));
      if (!request.isSentOnce) timer = setInterval(send, RESEND_MS);
      send();
      done();
    },
  });
  socket.on('error', () => calls.failAll());
  socket.on('message', (message) => {
    try {
      const reader = new Reader(message);
      const { xid, direction } = messageStart.decode(reader);
      if (direction === 'reply') calls.receive(xid, reader);
    } catch (error) {
      if (!(error instanceof XdrError)) throw error;
    }
  });
  try {
    await once(socket.bind(0, localAddress), 'listening');
    socket.connect(port, host);
    await once(socket, 'connect');
    return await calls.send(request);
  } finally {
    clearInterval(timer);
    socket.close();
  }
}

function socketFor(host: string): Socket {
  return createSocket(isIPv6(host) ? 'udp6' : 'udp4');
}
