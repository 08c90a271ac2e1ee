import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { Networks } from '@weft/cluster';
import { fromNetworkAddress, type NetworkLocation, NFS_PORT } from '@weft/nfs';
import { type Endpoint, type Logger, throttledWarning } from '@weft/runtime';

/** Each may take a connection's time-out. */
const MOST_ADDRESSES = 4;

/** The servers that this cluster may connect to, to copy from them. A client chooses the address, and is not trusted with that. */
export class CopyPeers {
  private readonly networks: Networks;
  readonly warn: ReturnType<typeof throttledWarning>;

  constructor(networks: readonly string[], log: Logger) {
    this.networks = new Networks(networks);
    this.warn = throttledWarning(log);
  }

  allows({ host }: Endpoint): boolean {
    const isAllowed = this.networks.has(host);
    if (!isAllowed) this.warn({ host }, 'will not copy from an address outside --copy-peer');
    return isAllowed;
  }

  /** Numeric addresses only, so that what is checked is what is connected to. */
  async resolve(locations: readonly NetworkLocation[]): Promise<Endpoint[]> {
    const named = locations.flatMap((location) => endpointOf(location) ?? []);
    const resolved = await Promise.all(named.map((endpoint) => this.addressesOf(endpoint)));
    return resolved
      .flat()
      .filter((endpoint) => this.allows(endpoint))
      .slice(0, MOST_ADDRESSES);
  }

  private async addressesOf(endpoint: Endpoint): Promise<Endpoint[]> {
    if (isIP(endpoint.host) || this.networks.isEmpty) return [endpoint];
    const found = await lookup(endpoint.host, { all: true }).catch(() => []);
    return found.map(({ address }) => ({ ...endpoint, host: address }));
  }
}

/** RFC 7862 §4.7. Of URLs, only those of NFS lead anywhere (RFC 7532 §2.8.1). */
export function endpointOf(location: NetworkLocation): Endpoint | undefined {
  switch (location.kind) {
    case 'name':
      return location.name === '' ? undefined : { host: location.name, port: NFS_PORT };
    case 'url': {
      const url = URL.canParse(location.url) ? new URL(location.url) : undefined;
      if (url?.protocol !== 'nfs:' || url.hostname === '') return undefined;
      return { host: url.hostname.replace(/^\[(.*)\]$/, '$1'), port: Number(url.port || NFS_PORT) };
    }
    case 'address': {
      const endpoint = ['tcp', 'tcp6'].includes(location.address.netid)
        ? fromNetworkAddress(location.address)
        : undefined;
      return endpoint && isIP(endpoint.host) && endpoint.port < 65_536 ? endpoint : undefined;
    }
  }
}
