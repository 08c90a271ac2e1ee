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

  /** An IPv4 address in IPv6 form counts as IPv4, since that is where it leads. A name is in no network. */
  has(host: string): boolean {
    if (!isIP(host)) return false;
    const address = ipaddr.process(host);
    return this.ranges.some((range) => range[0].kind() === address.kind() && address.match(range));
  }
}
