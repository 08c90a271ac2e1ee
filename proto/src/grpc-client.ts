import {
  type CallOptions,
  type ChannelCredentials,
  type Client,
  type ClientOptions,
  credentials,
  Metadata,
  type requestCallback,
  type ServiceError,
  status,
} from '@grpc/grpc-js';
import { errorMessage, TlsMismatch, untrustedServer } from '@weft/runtime';
import type { ClusterKey } from './cluster-key.ts';
import type { ClusterTls } from './cluster-tls.ts';
import { type Challenge, obtainToken } from './handshake.ts';
import { AuthenticationService } from './services.ts';

export const TOKEN_ENTRY = 'weft-token';

/** Both ends ping, so that a peer that has gone silent ends its calls. */
export const KEEPALIVE = { 'grpc.keepalive_time_ms': 2000, 'grpc.keepalive_timeout_ms': 5000 };

const CHALLENGE_TIMEOUT_MS = 5000;

const CHANNEL_OPTIONS = {
  ...KEEPALIVE,
  'grpc.enable_http_proxy': 0,
  'grpc.use_local_subchannel_pool': 1,
  // It would otherwise send an address as the server's name, which RFC 6066 §3 forbids.
  'grpc.ssl_target_name_override': 'weft',
};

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

  /** Runs `use` on a new connection, and closes that afterwards. Throws `WrongKey` or `TlsMismatch`. */
  static async with<T>(address: string, key: ClusterKey, use: (connection: GrpcConnection) => Promise<T>): Promise<T> {
    const tls = key.tls?.isStarted ? key.tls : undefined;
    const client = new AuthenticationService(address, credentialsOf(tls), CHANNEL_OPTIONS);
    try {
      const deadline = Date.now() + CHALLENGE_TIMEOUT_MS;
      const ask = (nonce: string): Promise<Challenge> =>
        settle<Challenge>((done) => client.Challenge({ nonce }, { deadline }, done)).catch((error) => {
          throw explained(error, address, tls);
        });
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

function credentialsOf(tls: ClusterTls | undefined): ChannelCredentials {
  if (!tls) return credentials.createInsecure();
  return credentials.createFromSecureContext(tls.material.current.context, {
    checkServerIdentity: (host, certificate) => tls.checkServer(host, certificate),
    rejectUnauthorized: true,
  });
}

/** grpc-js tells of a failed handshake only in words. */
function explained(error: ServiceError, address: string, tls: ClusterTls | undefined): Error {
  const cause = grpcCause(error);
  if (error.code === status.PERMISSION_DENIED) return new TlsMismatch(`${address} ${cause}`);
  if (tls && /certificate/i.test(cause)) return untrustedServer(address, cause);
  if (tls && /before secure TLS/.test(cause)) return new Error('it hung up on TLS, as it would without --tls-cert');
  return error;
}

function settle<Response>(start: (done: requestCallback<Response>) => void): Promise<Response> {
  return new Promise((resolve, reject) => {
    start((error, response) => (error ? reject(error) : resolve(response as Response)));
  });
}
