import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import {
  type handleServerStreamingCall,
  type handleUnaryCall,
  Server,
  ServerCredentials,
  ServerInterceptingCall,
  type ServerInterceptor,
  type ServiceDefinition,
  status,
  type UntypedServiceImplementation,
} from '@grpc/grpc-js';
import { type Endpoint, errorMessage, listenError } from '@weft/runtime';
import type { ClusterKey } from './cluster-key.ts';
import { KEEPALIVE, TOKEN_ENTRY } from './grpc-client.ts';
import { GrpcDoor } from './grpc-door.ts';
import { type Challenge, Gatekeeper } from './handshake.ts';
import { AuthenticationService } from './services.ts';

/** A refusal that a handler throws, and that reaches the caller with its message. */
export class GrpcRefusal extends Error {
  constructor(
    readonly code: status,
    message: string,
  ) {
    super(message);
  }
}

export function grpcStatusOf(error: unknown): { code: status; details: string } {
  return { code: error instanceof GrpcRefusal ? error.code : status.UNAVAILABLE, details: errorMessage(error) };
}

/** Serves a unary method with a plain function. */
export function unaryHandler<Request, Response>(
  answer: (request: Request) => Response | Promise<Response>,
): handleUnaryCall<Request, Response> {
  return async ({ request }, respond) => {
    try {
      respond(null, await answer(request));
    } catch (error) {
      respond(grpcStatusOf(error));
    }
  };
}

export interface ResponseStream<Response> {
  /** Waits while the caller is slow to read, and rejects once it has gone. */
  send(response: Response): Promise<void>;
  /** It aborts when the caller has gone. */
  readonly signal: AbortSignal;
}

/** Serves a method that streams its responses. The call ends when `answer` does. */
export function streamHandler<Request, Response>(
  answer: (request: Request, stream: ResponseStream<Response>) => Promise<void>,
): handleServerStreamingCall<Request, Response> {
  return async (call) => {
    const cancellation = new AbortController();
    const { signal } = cancellation;
    call.once('cancelled', () => cancellation.abort());
    const send = async (response: Response): Promise<void> => {
      signal.throwIfAborted();
      if (!call.write(response)) await once(call, 'drain', { signal });
    };
    try {
      await answer(call.request, { send, signal });
      call.end();
    } catch (error) {
      call.emit('error', grpcStatusOf(error));
    }
  };
}

/** A gRPC server on which every call but the challenge needs the cluster key. */
export class GrpcServer {
  private readonly server: Server;
  /** The port is bound here and not by grpc-js, which reports a port in use only as text. */
  private readonly listener = createServer({ noDelay: true });
  private readonly door: GrpcDoor;

  private constructor(key: ClusterKey) {
    const gatekeeper = new Gatekeeper(key);
    this.door = new GrpcDoor(key, (socket) => injector.injectConnection(socket));
    this.server = new Server({ ...KEEPALIVE, interceptors: [requireToken(gatekeeper, this.door)] });
    const Challenge: handleUnaryCall<{ nonce: string }, Challenge> = (call, respond) =>
      respond(null, gatekeeper.challenge(call.request.nonce, call.getPeer()));
    this.add(AuthenticationService.service, { Challenge });
    // TLS ends at the door.
    const injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
    this.listener.on('connection', (socket) => this.door.accept(socket));
  }

  /** `register` adds the services. `portFlag` is the flag that chooses the port, for the error message. */
  static async bind(
    endpoint: Endpoint,
    portFlag: string,
    key: ClusterKey,
    register: (server: GrpcServer) => void,
  ): Promise<GrpcServer> {
    const server = new GrpcServer(key);
    register(server);
    try {
      await once(server.listener.listen(endpoint), 'listening');
    } catch (error) {
      throw listenError(error, endpoint, portFlag);
    }
    return server;
  }

  get port(): number {
    return (this.listener.address() as AddressInfo).port;
  }

  add(service: ServiceDefinition, handlers: UntypedServiceImplementation): void {
    this.server.addService(service, handlers);
  }

  close(): void {
    this.listener.close();
    this.server.forceShutdown();
    this.door.close();
  }
}

function requireToken(gatekeeper: Gatekeeper, door: GrpcDoor): ServerInterceptor {
  return (method, call) => {
    door.countCall(call.getPeer());
    if (method.path === AuthenticationService.service.Challenge.path) return new ServerInterceptingCall(call);
    return new ServerInterceptingCall(call, {
      start: (next) =>
        next({
          onReceiveMetadata(metadata, proceed) {
            if (!gatekeeper.admits(String(metadata.get(TOKEN_ENTRY)[0]), call.getPeer()))
              return call.sendStatus({
                code: status.UNAUTHENTICATED,
                details: 'the call has no proof of the cluster key',
              });
            door.trust(call.getPeer());
            proceed(metadata);
          },
        }),
    });
  };
}
