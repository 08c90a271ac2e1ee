import { formatEndpoint, type Login, parseEndpoint, SetupError } from '@weft/runtime';
import { AuthClient, Etcd3, type IOptions } from 'etcd3';
import { MAX_JOURNAL_ENTRY_BYTES } from '../coordinator.ts';

const DEFAULT_PORT = 2379;
const LOGIN_TIMEOUT_MS = 4000;

/** etcd limits a reply by its rows and gRPC by its bytes, 4 MiB by default. This many rows always fit. */
export const MAX_REPLY_ROWS = 64;

type Policy = NonNullable<NonNullable<IOptions['faultHandling']>['global']>;

/** etcd3's own policies repeat writes, and after a fault refuse all calls for 5 s. It only ever calls `execute`. */
const NO_POLICY = { execute: async (action: () => unknown) => action() } as unknown as Policy;

const TUNING = {
  faultHandling: { host: () => NO_POLICY, global: NO_POLICY },
  grpcOptions: {
    'grpc.enable_http_proxy': 0,
    'grpc.service_config_disable_resolution': 1,
    'grpc.initial_reconnect_backoff_ms': 100,
    'grpc.max_reconnect_backoff_ms': 500,
    'grpc.max_receive_message_length': (MAX_REPLY_ROWS + 1) * MAX_JOURNAL_ENTRY_BYTES,
    // Sockets of its own for each service: a renewal does not queue behind the journal, nor is a dead socket reused.
    'grpc.use_local_subchannel_pool': 1,
  },
} as const;

export interface Member {
  readonly url: string;
  readonly client: Etcd3;
  close(): void;
}

/** The parts of etcd3 that it does not declare. */
interface Internals {
  readonly pool: ConstructorParameters<typeof AuthClient>[0] & {
    readonly authenticator: { getCredentialsFromHost(): Promise<string> };
  };
}

export function connectMember(url: string, { tls, user, secret }: Login): Member {
  const [, scheme = 'http://', address = ''] = /^(https?:\/\/)?([^/]*)\/?$/.exec(url) ?? [];
  const endpoint = parseEndpoint(address, DEFAULT_PORT);
  if (!endpoint) throw new SetupError(`'${url}' is not an etcd URL; give --etcd one such as http://10.0.0.1:2379`);
  if (tls && scheme !== 'https://')
    throw new SetupError(`certificates are given for etcd, and ${url} is not for TLS; give --etcd https:// URLs`);
  const [rootCertificate, certChain, privateKey] = [tls?.ca, tls?.cert, tls?.key].map((pem) => pem && Buffer.from(pem));
  const credentials = tls && { rootCertificate, certChain, privateKey };
  const options = { ...TUNING, hosts: scheme + formatEndpoint(endpoint), credentials } as IOptions;
  const anonymous = new Etcd3(options);
  if (user === undefined || secret === undefined) return { url, client: anonymous, close: () => anonymous.close() };

  // etcd3 would log in on a new channel each time, which it never closes, and with no deadline and none of the tuning.
  const client = new Etcd3({ ...options, auth: { username: user, password: secret } });
  const auth = new AuthClient((anonymous as unknown as Internals).pool);
  (client as unknown as Internals).pool.authenticator.getCredentialsFromHost = async () =>
    (await auth.authenticate({ name: user, password: secret }, { deadline: Date.now() + LOGIN_TIMEOUT_MS })).token;
  return {
    url,
    client,
    close() {
      client.close();
      anonymous.close();
    },
  };
}
