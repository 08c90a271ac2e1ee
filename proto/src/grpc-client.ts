import {
  type CallOptions,
  type ChannelCredentials,
  type Client,
  type ClientOptions,
  credentials,
  Metadata,
  type requestCallback,
  type ServiceError,
} from '@grpc/grpc-js';
import { errorMessage } from '@weft/runtime';
import type { ClusterKey } from './cluster-key.ts';
import { type Challenge, obtainToken } from './handshake.ts';
import { AuthenticationService } from './services.ts';

export const TOKEN_ENTRY = 'weft-token';

/** Both ends ping, so that a peer that has gone silent ends its calls. */
export const KEEPALIVE = { 'grpc.keepalive_time_ms': 2000, 'grpc.keepalive_timeout_ms': 5000 };

const CHALLENGE_TIMEOUT_MS = 5000;

/** What a failed call says, without grpc-js's prefix and its notes on name resolution. */
export function grpcCause(error: unknown): string {
  const details = (error as Partial<ServiceError>).details || errorMessage(error);
  return /Last error: (?:Error: )?(.*?)(?:\. Resolution note.*)?$/.exec(details)?.[1] ?? details;
}

/** One authenticated connection to one server. It is not reused after a failure: connect again. */
export class GrpcConnection {
  private constructor(
    private readonly address: string,
    private readonly channel: ReturnType<Client['getChannel']>,
    /** Goes with every call. */
    readonly metadata: Metadata,
  ) {}

  /** Runs `use` on a new connection, and closes that afterwards. Throws `WrongKey` when the keys differ. */
  static async with<T>(address: string, key: ClusterKey, use: (connection: GrpcConnection) => Promise<T>): Promise<T> {
    const options = { ...KEEPALIVE, 'grpc.enable_http_proxy': 0, 'grpc.use_local_subchannel_pool': 1 };
    const client = new AuthenticationService(address, credentials.createInsecure(), options);
    try {
      const deadline = Date.now() + CHALLENGE_TIMEOUT_MS;
      const ask = (nonce: string): Promise<Challenge> =>
        settle((done) => client.Challenge({ nonce }, { deadline }, done));
      const metadata = new Metadata();
      metadata.set(TOKEN_ENTRY, await obtainToken(key, address, ask));
      return await use(new GrpcConnection(address, client.getChannel(), metadata));
    } finally {
      client.close();
    }
  }

  client<T>(Service: new (address: string, credentials: ChannelCredentials, options: ClientOptions) => T): T {
    return new Service(this.address, credentials.createInsecure(), { channelOverride: this.channel });
  }

  /** Makes a unary call: `call(1000, (...rest) => client.Method(request, ...rest))`. */
  call<Response>(
    timeoutMs: number,
    start: (metadata: Metadata, options: CallOptions, done: requestCallback<Response>) => void,
  ): Promise<Response> {
    return settle((done) => start(this.metadata, { deadline: Date.now() + timeoutMs }, done));
  }
}

function settle<Response>(start: (done: requestCallback<Response>) => void): Promise<Response> {
  return new Promise((resolve, reject) => {
    start((error, response) => (error ? reject(error) : resolve(response as Response)));
  });
}
