/** RPC's records as plain bytes, for what a sound client would never send. */
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { NFS_PROGRAM, NFS_VERSION } from '@weft/nfs';
import { type Endpoint, ignore } from '@weft/runtime';
import { bytesOfBuffer, type Codec, Reader } from '@weft/xdr';

export const LAST_FRAGMENT = 2 ** 31;

/** For arguments and results that are encoded already. */
export const RAW: Codec<Buffer> = {
  encode: (writer, bytes) => writer.bytes(bytesOfBuffer(bytes)),
  decode: (reader) => Buffer.from(reader.view(reader.remaining)),
};

export function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  for (const [index, value] of values.entries()) bytes.writeUInt32BE(value, 4 * index);
  return bytes;
}

export function marked(message: Buffer): Buffer {
  return Buffer.concat([words(LAST_FRAGMENT + message.length), message]);
}

/** The record of a NULL call to NFSv4. */
export function ping(xid: number): Buffer {
  return marked(words(xid, 0, 2, NFS_PROGRAM, NFS_VERSION, 0, 0, 0, 0, 0));
}

/** What the server will make of `bytes`, or undefined when it will refuse them. */
export function decoded<T>(codec: Codec<T>, bytes: Buffer): T | undefined {
  try {
    return codec.decode(new Reader(bytes));
  } catch {
    return undefined;
  }
}

/** Weft sends each record as one fragment. */
export function onRecords(socket: Socket, receive: (record: Buffer) => void): void {
  let unread: Buffer = Buffer.alloc(0);
  socket.on('error', ignore).on('data', (chunk: Buffer) => {
    unread = unread.length > 0 ? Buffer.concat([unread, chunk]) : chunk;
    while (unread.length >= 4) {
      const end = 4 + (unread.readUInt32BE() % LAST_FRAGMENT);
      if (unread.length < end) break;
      receive(unread.subarray(4, end));
      unread = unread.subarray(end);
    }
  });
}

/** A connection with one exchange at a time. */
export class Wire {
  private settle: (reply: Buffer | undefined) => void = ignore;

  /** `tcp` is what lies beneath TLS. */
  constructor(
    readonly socket: Socket,
    private readonly tcp = socket,
  ) {
    onRecords(socket, (record) => this.settle(record));
    socket.on('close', () => this.settle(undefined));
  }

  static async open(endpoint: Endpoint, localAddress: string): Promise<Wire> {
    const socket = connect({ host: endpoint.host, port: endpoint.port, localAddress, noDelay: true });
    await once(socket, 'connect');
    return new Wire(socket);
  }

  get isOpen(): boolean {
    return !this.socket.destroyed;
  }

  /** Resolves to the next record, or to undefined when the connection closes first. */
  exchange(bytes: Buffer): Promise<Buffer | undefined> {
    if (!this.isOpen) return Promise.resolve(undefined);
    this.socket.write(bytes);
    return new Promise((resolve) => {
      this.settle = resolve;
    });
  }

  /** By a reset, since there are more connections than ports to wait in TIME_WAIT. */
  close(): void {
    if (this.socket === this.tcp && this.isOpen && !this.tcp.writableEnded) this.tcp.resetAndDestroy();
    else this.socket.destroy();
  }
}
