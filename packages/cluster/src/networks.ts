import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';

/** A list of networks in CIDR form. */
export class Networks {
  private readonly ranges: ReturnType<typeof ipaddr.parseCIDR>[];

  constructor(networks: readonly string[]) {
    this.ranges = networks.map((network) => ipaddr.parseCIDR(network));
  }

  get isEmpty(): boolean {
    return this.ranges.length === 0;
  }

  has(host: string): boolean {
    return this.longestPrefixOf(host) >= 0;
  }

  /**
   * The longest prefix, up to `atMost`, of a network that holds `host`, or -1. An IPv4 address in IPv6 form counts as IPv4,
   * since that is where it leads. A name is in no network.
   */
  longestPrefixOf(host: string, atMost = 128): number {
    if (!isIP(host)) return -1;
    const address = ipaddr.process(host);
    const holding = this.ranges.filter(
      (range) => range[1] <= atMost && range[0].kind() === address.kind() && address.match(range),
    );
    return holding.reduce((longest, [, length]) => Math.max(longest, length), -1);
  }

  /** The same for a whole network. */
  longestPrefixAround(network: string): number {
    const [address = '', length] = network.split('/');
    return this.longestPrefixOf(address, Number(length));
  }
}

/** A plain address stands for itself. Short forms such as 10.1/16 are refused, since tools disagree on their meaning. */
export function parseNetwork(text: string): string | undefined {
  const [, address = '', length] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const bits = isIP(address) === 4 ? 32 : 128;
  return isIP(address) && Number(length ?? 0) <= bits ? `${address}/${Number(length ?? bits)}` : undefined;
}

/** The one way to write a network: without bits beyond its prefix, and IPv4 as IPv4. */
export function canonicalNetwork(network: string): string {
  const [address, length] = ipaddr.parseCIDR(network);
  if (address instanceof ipaddr.IPv6 && address.isIPv4MappedAddress() && length >= 96)
    return canonicalNetwork(`${address.toIPv4Address()}/${length - 96}`);
  return `${(address.kind() === 'ipv4' ? ipaddr.IPv4 : ipaddr.IPv6).networkAddressFromCIDR(network)}/${length}`;
}

/** The networks of the addresses that are in both lists. */
export function commonNetworks(some: readonly string[], others: readonly string[]): string[] {
  const within = (inner: readonly string[], outer: readonly string[]): string[] => {
    const networks = new Networks(outer);
    return inner.filter((network) => networks.longestPrefixAround(network) >= 0);
  };
  return [...new Set([...within(some, others), ...within(others, some)])];
}
