import { Host } from '../../test/support/host.ts';
import type { Server } from '../../test/support/network-cluster.ts';

const RULES = `
  table ip service {
    chain choose { type nat hook prerouting priority dstnat; }
    chain forward { type filter hook forward priority 0; }
    chain hide { type nat hook postrouting priority srcnat; masquerade; }
  }`;

/** One address for all the metadata servers. It does with DNAT what kube-proxy does for a Kubernetes Service. */
export class ServiceAddress {
  private constructor(private readonly host: Host) {}

  static async create(): Promise<ServiceAddress> {
    const host = await Host.create();
    await host.sh(`echo 1 > /proc/sys/net/ipv4/ip_forward; nft '${RULES}'`);
    return new ServiceAddress(host);
  }

  get export(): string {
    return `${this.host.address}:/`;
  }

  /** For new connections. Those that exist stay where they are. */
  async leadTo({ host, port }: Server): Promise<void> {
    await this.host.sh(
      `nft 'flush chain ip service choose; add rule ip service choose tcp dport ${port} dnat ${host}'`,
    );
  }

  /** Answers what clients still send to a server with a reset, as the new holder of a floating address does. */
  async resetConnectionsTo({ host }: Server): Promise<void> {
    await this.host.sh(`nft 'add rule ip service forward ip daddr ${host} ip protocol tcp reject with tcp reset'`);
  }
}
