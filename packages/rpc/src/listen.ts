import { once } from 'node:events';
import { type AddressInfo, createServer, type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import { type Endpoint, errorMessage, formatEndpoint, type Logger, listenError, throttledWarning } from '@weft/runtime';
import type { Program } from './call.ts';
import { Connection } from './connection.ts';

const MAX_CONNECTIONS = 8192;

/** A listening port. It can be bound, and found to be in use, long before there is anything to serve on it. */
export class RpcListener {
  private readonly server = createServer({ pauseOnConnect: true }, (socket) => this.accept(socket));
  private readonly connections = new Set<Connection>();
  private readonly held = new Set<Socket>();
  private readonly warn: ReturnType<typeof throttledWarning>;
  private programs: readonly Program[] | undefined;
  private stallMs: number | undefined;

  private constructor(log: Logger) {
    this.warn = throttledWarning(log);
  }

  /** `portFlag` is the flag that chooses the port, for the error message. */
  static async bind(endpoint: Endpoint, portFlag: string, log: Logger): Promise<RpcListener> {
    const listener = new RpcListener(log);
    try {
      await once(listener.server.listen({ ...endpoint, backlog: 1024 }), 'listening');
    } catch (error) {
      throw listenError(error, endpoint, portFlag);
    }
    listener.server.on('error', (error) => listener.warn({ cause: error.message }, 'cannot accept a connection'));
    return listener;
  }

  get port(): number {
    return (this.server.address() as AddressInfo).port;
  }

  serve(programs: readonly Program[], { stallMs }: { stallMs?: number } = {}): void {
    this.programs = programs;
    this.stallMs = stallMs;
    const held = [...this.held];
    this.held.clear();
    for (const socket of held) this.accept(socket);
  }

  /** Closes every connection. New ones are held, unread, until the next `serve`. */
  suspend(): void {
    this.programs = undefined;
    for (const connection of this.connections) connection.close();
  }

  close(): void {
    this.suspend();
    for (const socket of this.held) socket.destroy();
    this.server.close();
  }

  private accept(socket: Socket): void {
    if (this.connections.size + this.held.size >= MAX_CONNECTIONS) {
      this.warn({ limit: MAX_CONNECTIONS }, 'too many connections');
      socket.destroy();
    } else if (!this.programs) this.held.add(socket);
    else {
      const connection = new Connection((onread) => withOwnBuffers(socket, onread), {
        programs: this.programs,
        stallMs: this.stallMs,
        onFault: ({ remote }, error) =>
          this.warn({ peer: formatEndpoint(remote), cause: errorMessage(error) }, 'closing a connection'),
      });
      this.connections.add(connection);
      connection.onClose(() => this.connections.delete(connection));
    }
  }
}

/**
 * Node offers `onread`, reading into the caller's buffers, only on sockets that the caller constructs. So the
 * accepted socket's handle moves to a new one, by the constructor option that `net.Server` uses itself.
 */
function withOwnBuffers(accepted: Socket, onread: OnReadOpts): Socket {
  const owner = accepted as Socket & { _handle: unknown };
  const handle = owner._handle;
  owner._handle = null;
  accepted.destroy();
  return new Socket({ handle, onread } as SocketConstructorOpts);
}
