import { once } from 'node:events';
import { type AddressInfo, createServer, type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import {
  type Endpoint,
  errorMessage,
  formatEndpoint,
  type Logger,
  listenError,
  sleep,
  throttledWarning,
} from '@weft/runtime';
import type { Program } from './call.ts';
import { Connection, remoteOf } from './connection.ts';

const MAX_CONNECTIONS = 8192;
const RELAY_RETRY_MS = 250;

/** Makes a connection whose far end will take all further bytes on it as those of `client`. */
export type Upstream = (client: Endpoint) => Promise<Connection>;

/** One spell of relaying. Its identity tells a connection that was made for it from one that came too late. */
interface Relaying {
  readonly upstream: Upstream;
}

/** A listening port. It can be bound, and found to be in use, long before there is anything to serve on it. */
export class RpcListener {
  private readonly server = createServer({ pauseOnConnect: true }, (socket) => this.accept(socket));
  private readonly connections = new Set<Connection>();
  private readonly held = new Set<Socket>();
  private readonly warn: ReturnType<typeof throttledWarning>;
  private programs: readonly Program[] | undefined;
  private relaying: Relaying | undefined;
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

  get isServing(): boolean {
    return this.programs !== undefined;
  }

  get isRelaying(): boolean {
    return this.relaying !== undefined;
  }

  serve(programs: readonly Program[], { stallMs }: { stallMs?: number } = {}): void {
    this.programs = programs;
    this.stallMs = stallMs;
    this.admitHeld();
  }

  /** Until `suspend`, splices every client to a connection of its own from `upstream`. */
  relay(upstream: Upstream): void {
    this.relaying = { upstream };
    this.admitHeld();
  }

  /** Serves a connection that came by another port, as if `client` had made it to this one. False when it cannot. */
  adopt(connection: Connection, client: Endpoint): boolean {
    if (!this.programs || connection.isClosed || !this.hasRoom()) return false;
    connection.reassign(client, this.programs);
    this.track(connection);
    return true;
  }

  /** Closes every connection. New ones are held, unread, until the next `serve` or `relay`. */
  suspend(): void {
    this.programs = undefined;
    this.relaying = undefined;
    for (const connection of this.connections) connection.close();
  }

  close(): void {
    this.suspend();
    for (const socket of this.held) socket.destroy();
    this.server.close();
  }

  private hasRoom(): boolean {
    if (this.connections.size + this.held.size < MAX_CONNECTIONS) return true;
    this.warn({ limit: MAX_CONNECTIONS }, 'too many connections');
    return false;
  }

  private admitHeld(): void {
    const held = [...this.held];
    this.held.clear();
    for (const socket of held) this.accept(socket);
  }

  private accept(socket: Socket): void {
    if (!this.hasRoom()) socket.destroy();
    else if (!this.programs) {
      this.held.add(socket);
      if (this.relaying) void this.forward(socket, this.relaying);
    } else {
      this.track(
        new Connection((onread) => withOwnBuffers(socket, onread), {
          programs: this.programs,
          stallMs: this.stallMs,
          onFault: ({ remote }, error) =>
            this.warn({ peer: formatEndpoint(remote), cause: errorMessage(error) }, 'closing a connection'),
        }),
      );
    }
  }

  /** The client stays held until there is a way on: Linux waits 3 s after a connection that closed without a reply. */
  private async forward(socket: Socket, relaying: Relaying): Promise<void> {
    while (this.relaying === relaying) {
      const connection = await relaying.upstream(remoteOf(socket)).catch((error) => {
        this.warn({ cause: errorMessage(error) }, 'cannot relay a connection; trying again');
      });
      if (connection && !connection.isClosed && this.relaying === relaying && this.held.delete(socket)) {
        connection.splice(socket);
        this.track(connection);
        return;
      }
      connection?.close();
      await sleep(RELAY_RETRY_MS);
    }
  }

  private track(connection: Connection): void {
    this.connections.add(connection);
    connection.onClose(() => this.connections.delete(connection));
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
