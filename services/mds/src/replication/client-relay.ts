import type { Connection, DatagramHandler, DatagramPort, RpcListener } from '@weft/rpc';
import {
  defined,
  type Endpoint,
  errorMessage,
  ignore,
  type ServiceHost,
  sleep,
  Teardown,
  throttledWarning,
} from '@weft/runtime';
import { bufferOfBytes, bytesOfBuffer } from '@weft/xdr';
import type { LeaderNews } from './leader-news.ts';
import { ReplicaClient } from './replica-client.ts';
import type { Credentials } from './replica-protocol.ts';

const PING_INTERVAL_MS = 100;
/** Less than the leader's lease, so that its clients have connected again by the time that it has a successor. */
const SILENCE_MS = 2500;

export interface RelayOptions {
  readonly news: LeaderNews;
  readonly credentials: Credentials;
  readonly nfs: RpcListener;
  readonly datagrams: DatagramPort | undefined;
}

/** Passes a standby's NFS clients on to the active server. While there is none that answers, they wait unread. */
export class ClientRelay {
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    private readonly options: RelayOptions,
    private readonly host: ServiceHost,
  ) {
    this.warn = throttledWarning(host.log);
  }

  /** Relays until the host's signal aborts, and at that very moment lets go of the listener. */
  async run(): Promise<void> {
    const { news, nfs } = this.options;
    const { signal } = this.host;
    let followed: string | undefined;
    let spell = new AbortController();
    const endSpell = (): void => {
      spell.abort();
      nfs.suspend();
    };
    signal.addEventListener('abort', endSpell);
    while ((await news.changes.until(() => news.latest?.peerAddress !== followed, { signal })) && !signal.aborted) {
      followed = defined(news.latest, 'the leader').peerAddress;
      endSpell();
      spell = new AbortController();
      void this.follow(followed, spell.signal);
    }
  }

  private async follow(address: string, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.relayWhileServing(address, signal).catch((error) => {
        if (!signal.aborted)
          this.warn({ address, cause: errorMessage(error) }, 'cannot reach the active metadata server');
      });
      await sleep(PING_INTERVAL_MS, signal);
    }
  }

  private relayWhileServing(address: string, signal: AbortSignal): Promise<void> {
    return Teardown.around(async (teardown) => {
      const { credentials, nfs, datagrams } = this.options;
      const leader = await ReplicaClient.connect(address, credentials, SILENCE_MS);
      teardown.defer(() => leader.close());
      const isServing = (): Promise<boolean> => leader.call('PING', undefined);
      while (!signal.aborted && !(await isServing())) await sleep(PING_INTERVAL_MS, signal);
      // Once the signal has aborted, the listener is somebody else's.
      if (signal.aborted) return;
      nfs.relay((client) => this.connectFor(client, address));
      if (datagrams) datagrams.handler = forwarderTo(leader);
      teardown.defer(() => signal.aborted || nfs.suspend());
      this.host.log.info({ address }, 'relaying clients to the active metadata server');
      while (!signal.aborted && (await isServing())) await sleep(PING_INTERVAL_MS, signal);
    });
  }

  private async connectFor(client: Endpoint, address: string): Promise<Connection> {
    const leader = await ReplicaClient.connect(address, this.options.credentials, SILENCE_MS);
    if (await leader.call('RELAY', client).catch(ignore)) return leader.connection;
    leader.close();
    throw new Error(`${address} did not take it`);
  }
}

/** Once the connection has closed, it drops what it is given. */
function forwarderTo(leader: ReplicaClient): DatagramHandler {
  return async (message, client) => {
    const reply = await leader.call('DATAGRAM', { ...client, message: bytesOfBuffer(message) });
    return reply === undefined ? undefined : bufferOfBytes(reply);
  };
}
