import { once } from 'node:events';
import { createConnection } from 'node:net';
import { errorMessage, ignore, type Login, Teardown, Watched, whenAborted } from '@weft/runtime';
import { type ConnectionOptions, connect, ErrorCode, type NatsConnection, NatsError } from 'nats';

export const NATS_PORT = 4222;
export const NATS_TIMEOUT_MS = 5000;

/** The URLs come from the coordinator, and the login from this process's own files. */
let login = new Watched<Login>({});

/** For every later connection of this process. It comes before the credentials in a URL. */
export function useNatsLogin(given: Watched<Login>): void {
  login = given;
}

/**
 * Runs `use` on a connection to the first of `urls` that answers. The connection closes when `signal` aborts, and is
 * never made again by itself: after any break, the caller has to look at what the stream has kept.
 */
export function withNats<T>(
  urls: readonly string[],
  signal: AbortSignal,
  use: (nats: NatsConnection) => Promise<T>,
): Promise<T> {
  return Teardown.around(async (teardown) => {
    const nats = await connectToAny(urls, signal);
    void whenAborted(teardown.signal(signal)).then(() => nats.close().catch(ignore));
    return use(nats);
  });
}

/** For messages, without the credentials. */
export function natsAddresses(urls: readonly string[]): string {
  return urls.map((url) => new URL(url).host).join(', ');
}

export function natsCause(error: unknown): string {
  const hasNoResponders = error instanceof NatsError && error.code === ErrorCode.NoResponders;
  return hasNoResponders ? 'JetStream is not enabled, or does not have the stream' : errorMessage(error);
}

async function connectToAny(urls: readonly string[], signal: AbortSignal): Promise<NatsConnection> {
  let failure: unknown;
  for (const url of urls.map((text) => new URL(text))) {
    try {
      await requireGreeting(url, signal);
      return await connect(optionsFor(url, login.current));
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

/** The client library never closes a socket whose greeting it gave up on, so a frozen server would cost one for each try. */
async function requireGreeting({ hostname, port }: URL, signal: AbortSignal): Promise<void> {
  signal.throwIfAborted();
  const socket = createConnection({ host: withoutBrackets(hostname), port: Number(port) });
  socket.setTimeout(NATS_TIMEOUT_MS, () => socket.destroy(new Error('it does not answer')));
  socket.once('end', () => socket.destroy(new Error('it hung up')));
  await once(socket, 'data', { signal }).finally(() => socket.on('error', ignore).destroy());
}

function optionsFor({ protocol, host, hostname, username, password }: URL, { tls, ...own }: Login): ConnectionOptions {
  const inUrl = [decodeURIComponent(username), decodeURIComponent(password)];
  const [user = '', pass] = own.secret === undefined ? inUrl : own.user ? [own.user, own.secret] : [own.secret];
  // Without `host`, the library would look for the name localhost in the certificate of a server given by address.
  const secure = { ...tls, host: withoutBrackets(hostname) };
  return {
    name: 'weft',
    servers: host,
    ...(pass ? { user, pass } : user && { token: user }),
    ...((tls || protocol === 'tls:') && { tls: secure }),
    reconnect: false,
    // The library's own resolver knows neither /etc/hosts nor the search domains of a Kubernetes pod.
    resolve: false,
    timeout: NATS_TIMEOUT_MS,
    pingInterval: NATS_TIMEOUT_MS,
    noAsyncTraces: true,
  };
}

function withoutBrackets(hostname: string): string {
  return hostname.replace(/^\[|\]$/g, '');
}
