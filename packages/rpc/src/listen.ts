import { once } from 'node:events';
import { type AddressInfo, createServer, type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import {
  type Endpoint,
  errorMessage,
  formatEndpoint,
  type Logger,
  limits,
  listenError,
  sleep,
  type TlsEnd,
  throttledWarning,
} from '@weft/runtime';
import type { Program } from './call.ts';
import { Connection, remoteOf, type Terms } from './connection.ts';
import { clientDoor, type Door, type Pass, peerDoor } from './doors.ts';
import { RecordTooLarge } from './record-assembler.ts';
import { Stalled } from './stall-watch.ts';

const RELAY_RETRY_MS = 250;

/** Makes a connection whose far end will take all further bytes on it as those of `client`. */
export type Upstream = (client: Endpoint) => Promise<Connection>;

export interface ListenOptions {
  /** Offered to callers that ask for RPC-with-TLS. */
  readonly tls?: TlsEnd | undefined;
  /** The port is for Weft's own servers, each of which a program must `trust` soon after it has connected. */
  readonly isForPeers?: boolean;
  /** Whether any export rule has this address. All other addresses share a few connections, on which to be refused. */
  readonly isWelcome?: (address: string) => boolean;
}

/** A socket that has been let in. */
interface Visitor {
  readonly remote: Endpoint;
  readonly place: Pass;
  /** From when it is served or relayed. */
  connection?: Connection;
}

/** One spell of relaying. Its identity tells a connection that was made for it from one that came too late. */
interface Relaying {
  readonly upstream: Upstream;
}

/** A listening port. It can be bound, and found to be in use, long before there is anything to serve on it. */
export class RpcListener {
  private readonly server = createServer({ pauseOnConnect: true }, (socket) => this.accept(socket));
  private readonly connections = new Set<Connection>();
  private readonly held = new Map<Socket, Visitor>();
  private readonly door: Door;
  private readonly warn: ReturnType<typeof throttledWarning>;
  private programs: readonly Program[] | undefined;
  private relaying: Relaying | undefined;
  private stallMs: number | undefined;

  private constructor(
    log: Logger,
    private readonly options: ListenOptions,
  ) {
    this.door = options.isForPeers ? peerDoor(log) : clientDoor(log, options.isWelcome);
    this.warn = throttledWarning(log);
  }

  /** `portFlag` is the flag that chooses the port, for the error message. */
  static async bind(
    endpoint: Endpoint,
    portFlag: string,
    log: Logger,
    options: ListenOptions = {},
  ): Promise<RpcListener> {
    const listener = new RpcListener(log, options);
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
    if (!this.programs || connection.isClosed) return false;
    const place = this.door(client.host, () => connection.close());
    if (place) {
      connection.reassign(client, this.termsFor(this.programs, place));
      this.track(connection, place);
    } else {
      // It is taken and ended once the reply has left, since the other side would go on asking for a client that it holds.
      connection.reassign(client, { programs: [], standing: 'client' });
      setImmediate(() => setImmediate(() => connection.socket.end()));
    }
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
    for (const [socket, { place }] of this.held) {
      place.leave();
      socket.destroy();
    }
    this.server.close();
  }

  private admitHeld(): void {
    for (const [socket, visitor] of this.held) this.admit(socket, visitor);
  }

  private accept(socket: Socket): void {
    const remote = remoteOf(socket);
    const evict = (): void => {
      if (this.held.delete(socket)) visitor?.place.leave();
      visitor?.connection?.close();
      socket.destroy();
    };
    // One that was reset before it was accepted has no address.
    const place = remote.port === 0 ? undefined : this.door(remote.host, evict);
    const visitor: Visitor | undefined = place && { remote, place };
    if (!visitor) return void socket.destroy();
    this.held.set(socket, visitor);
    this.admit(socket, visitor);
  }

  private admit(socket: Socket, visitor: Visitor): void {
    if (this.programs) {
      this.held.delete(socket);
      const terms = this.termsFor(this.programs, visitor.place);
      visitor.connection = new Connection((onread) => withOwnBuffers(socket, onread), terms, visitor.remote);
      this.track(visitor.connection, visitor.place);
    } else if (this.relaying) void this.forward(socket, visitor, this.relaying);
  }

  private termsFor(programs: readonly Program[], place: Pass): Terms {
    const { tls, isForPeers } = this.options;
    return {
      programs,
      standing: isForPeers ? 'unproven' : 'client',
      tls,
      stallMs: this.stallMs,
      onSettled: place.settle,
      isWelcome: place.isWelcome,
      onFault: ({ remote }, error) => {
        const limit =
          error instanceof Stalled ? 'maxRecordSeconds' : error instanceof RecordTooLarge && 'maxRecordBytes';
        if (limit && !isForPeers) limits.reached(limit, remote.host);
        this.warn({ peer: formatEndpoint(remote), cause: errorMessage(error) }, 'closing a connection');
      },
    };
  }

  /** The client stays held until there is a way on: Linux waits 3 s after a connection that closed without a reply. */
  private async forward(socket: Socket, visitor: Visitor, relaying: Relaying): Promise<void> {
    while (this.relaying === relaying && this.held.has(socket)) {
      const connection = await relaying.upstream(visitor.remote).catch((error) => {
        this.warn({ cause: errorMessage(error) }, 'cannot relay a connection; trying again');
      });
      if (connection && !connection.isClosed && this.relaying === relaying && this.held.delete(socket)) {
        visitor.connection = connection;
        // The active server closes it if it makes no call.
        visitor.place.settle();
        connection.splice(socket);
        this.track(connection, visitor.place);
        return;
      }
      connection?.close();
      await sleep(RELAY_RETRY_MS);
    }
  }

  private track(connection: Connection, place: Pass): void {
    this.connections.add(connection);
    connection.onClose(() => {
      this.connections.delete(connection);
      place.leave();
    });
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
