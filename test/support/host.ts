import { readlinkSync } from 'node:fs';
import { hostAddress } from './addresses.ts';
import { output, run, TestProcess } from './process.ts';
import { Scope } from './scope.ts';

const FILTER = `
  table ip faults {
    chain input { type filter hook input priority 0; }
    chain output { type filter hook output priority 0; }
  }`;

/** A network namespace with one link to the bridge of test/tools/testnet. It goes away with the current scope. */
export class Host {
  private constructor(
    readonly address: string,
    /** The bridge's end of the link. */
    readonly link: string,
    private readonly holder: TestProcess,
  ) {}

  static async create(): Promise<Host> {
    const address = await hostAddress();
    const number = Number(address.split('.')[3]);
    const holder = new TestProcess(['unshare', '--net', 'sleep', 'infinity']);
    await holder.until(() => readlinkSync(`/proc/${holder.pid}/ns/net`) !== readlinkSync('/proc/self/ns/net'));
    const host = new Host(address, `host${number}`, holder);
    // The same address always has the same MAC, so no neighbour's cache is ever wrong.
    const mac = `52:54:00:00:01:${number.toString(16)}`;
    const ends = `${host.link} mtu 9000 master br0 up type veth peer eth0 address ${mac} mtu 9000 netns ${holder.pid}`;
    await output(['ip', 'link', 'add', ...ends.split(' ')]);
    Scope.current.defer(() => Scope.around(() => run(['ip', 'link', 'delete', host.link])));
    await host.sh(`ip link set lo up; ip addr add ${host.address}/24 dev eth0; ip link set eth0 up; nft '${FILTER}'`);
    return host;
  }

  /** Makes a command run on this host. Its pid is still the command's own. */
  command(words: readonly string[]): string[] {
    return ['nsenter', `--net=/proc/${this.holder.pid}/ns/net`, ...words];
  }

  sh(script: string): Promise<string> {
    return Scope.around(() => output(this.command(['sh', '-ec', script])));
  }

  /** Drops what these addresses send to this host, and nothing that goes the other way. */
  async dropFrom(...addresses: string[]): Promise<void> {
    await this.sh(`nft 'add rule ip faults input ip saddr { ${addresses.join(', ')} } drop'`);
  }

  /** Drops what this host sends to these addresses, and nothing that comes the other way. */
  async dropTo(...addresses: string[]): Promise<void> {
    await this.sh(`nft 'add rule ip faults output ip daddr { ${addresses.join(', ')} } drop'`);
  }

  /** Drops every packet, in both directions, with no reset. ARP is still answered, as it is for a host behind a router. */
  async silence(): Promise<void> {
    await this.sh(`nft 'add rule ip faults input iif eth0 drop; add rule ip faults output oif eth0 drop'`);
  }

  async heal(): Promise<void> {
    await this.sh('nft flush table ip faults');
  }

  /** Holds the link to a rate, in each direction. */
  async limit(megabitsPerSecond: number): Promise<void> {
    const shaping = `root tbf rate ${megabitsPerSecond}mbit burst 256kb latency 50ms`;
    await output(['tc', 'qdisc', 'replace', 'dev', this.link, ...shaping.split(' ')]);
    await this.sh(`tc qdisc replace dev eth0 ${shaping}`);
  }
}
