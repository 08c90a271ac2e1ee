import { type Client, LOCK_HOST_PREFIX } from '@weft/nfs-server';
import { STATUS_MONITOR } from '@weft/nfs3';
import { requestOf } from '@weft/rpc';
import { sleep } from '@weft/runtime';
import { type Bytes, bytesOfText } from '@weft/xdr';
import { Contended } from '../state/contention.ts';
import type { Front } from './front.ts';
import type { HostCalls } from './host-calls.ts';

const NOTICE_RETRY_MS = 1000;

/** A host is its address and the name that it gives: no address can speak for another, and hosts behind one differ. */
export interface HostName {
  readonly address: string;
  readonly name: Bytes;
}

function ownerOf({ address, name }: HostName): Bytes {
  return `${LOCK_HOST_PREFIX}${address} ${name}`;
}

function hostOf(owner: Bytes): HostName | undefined {
  const [address = '', ...name] = owner.slice(LOCK_HOST_PREFIX.length).split(' ');
  return owner.startsWith(LOCK_HOST_PREFIX) ? { address, name: name.join(' ') } : undefined;
}

/** A host's monitor may give its name with a domain, and its lock manager without. */
export function isSameHost(a: HostName, b: HostName): boolean {
  const [shorter = '', longer = ''] = [a.name, b.name]
    .map((name) => name.toLowerCase())
    .sort((x, y) => x.length - y.length);
  return a.address === b.address && (shorter === longer || longer.startsWith(`${shorter}.`));
}

/** The hosts that use the lock manager, and the restarts on either side. Each is a client with no lease. */
export class LockHosts {
  /** What each gave as its monitor's state, in the first lock of those that it holds. */
  private readonly states = new WeakMap<Client, number>();

  constructor(
    private readonly front: Front,
    private readonly calls: HostCalls,
  ) {}

  /** It is odd, and rises with each term. */
  get ownState(): number {
    return (2 * this.front.epoch + 1) % 2 ** 31;
  }

  find(host: HostName): Client | undefined {
    const client = this.front.services.registry.confirmedFor(ownerOf(host));
    if (client) client.silentChecks = 0;
    return client;
  }

  /** A request can overtake the notice of its host's restart. Its `state` then says so. */
  admit(host: HostName, state = 0): Client {
    const { registry, recovery } = this.front.services;
    let client = this.find(host);
    if (client && state > (this.states.get(client) ?? state)) throw new Contended(registry.remove(client));
    if (!client) {
      client = registry.register(ownerOf(host), '', undefined, host.address, 'lockHost');
      void registry.confirm(client);
      recovery.admitWithoutSessions(client);
    }
    // Reclaims come without a state, and what they have brought may be from before this one.
    if (state > 0 && !registry.state.holdsAny(client)) this.states.set(client, state);
    return client;
  }

  /** Releases all that a host held before it came up with `state`. Without one, that is all that it holds. */
  async restarted(host: HostName, state?: number): Promise<void> {
    const { registry } = this.front.services;
    const earlier = registry.confirmedClients.filter((client) => {
      const known = hostOf(client.owner);
      return known && isSameHost(known, host) && (state === undefined || this.states.get(client) !== state);
    });
    await Promise.all(earlier.map((client) => registry.remove(client)));
  }

  /** Tells the hosts that held something in the last term to reclaim it, until they have heard or grace is over. */
  announceRestart(): void {
    const addresses = new Set(
      this.front.services.recovery.awaitedOwners.flatMap((owner) => hostOf(owner)?.address ?? []),
    );
    for (const address of addresses) void this.notify(address);
  }

  private async notify(address: string): Promise<void> {
    const { services, settings, host } = this.front;
    for (const name of settings.names) {
      const notice = requestOf(STATUS_MONITOR, 'NOTIFY', { host: bytesOfText(name), state: this.ownState });
      while (
        services.recovery.isInGrace &&
        !host.signal.aborted &&
        typeof (await this.calls.call(address, notice)) === 'string'
      )
        await sleep(NOTICE_RETRY_MS, host.signal);
    }
  }
}
