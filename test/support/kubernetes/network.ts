/**
 * The pod network. Each pod has a namespace and a routed link, so that every packet between pods passes the rules that
 * stand for kube-proxy and for a NetworkPolicy. A shared hosts file stands for the cluster's DNS.
 */
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { requireTestnet } from '../addresses.ts';
import { output } from '../process.ts';
import { temporaryFolder } from '../scope.ts';
import { isReady, NAMESPACE, type Named, selects } from './objects.ts';
import type { Store } from './store.ts';

/** What connections from outside the pods seem to come from. */
export const POD_GATEWAY = '10.244.0.1';
const POD_NETWORK = '10.244.0.0/16';
export const SERVICE_NETWORK = '10.96.0.0/16';

export interface Link {
  readonly address: string;
  /** The path of the pod's network namespace. */
  readonly namespace: string;
  remove(): Promise<unknown>;
}

const sh = (script: string): Promise<string> => output(['bash', '-euc', script]);

export class Network {
  private links = 0;
  private readonly clusterIps = new Map<string | undefined, string>();
  private rules = '';

  private constructor(
    private readonly store: Store,
    private readonly folder: string,
  ) {}

  static async start(store: Store): Promise<Network> {
    requireTestnet();
    await sh(`echo 1 > /proc/sys/net/ipv4/ip_forward; ip addr replace ${POD_GATEWAY}/32 dev lo
      ip route replace ${SERVICE_NETWORK} dev br0`);
    return new Network(store, await temporaryFolder());
  }

  /** An address is never used twice, so a pod that is made again has moved. */
  async link(): Promise<Link> {
    const device = `pod${++this.links}`;
    const address = `10.244.1.${this.links}`;
    const namespace = join(this.folder, device);
    await sh(`touch ${namespace}; unshare --net=${namespace} true
      ip link add ${device} mtu 9000 type veth peer name eth0 mtu 9000 netns ${namespace}
      ip addr add ${POD_GATEWAY} peer ${address} dev ${device}; ip link set ${device} up
      nsenter --net=${namespace} sh -ec 'ip link set lo up; ip link set eth0 up
        ip addr add ${address} peer ${POD_GATEWAY} dev eth0; ip route add default via ${POD_GATEWAY}'`);
    return { address, namespace, remove: () => sh(`ip link del ${device}; umount --lazy ${namespace}`) };
  }

  /** It lasts as long as the Service does. */
  clusterIp({ metadata, spec }: Named<'Service'>): string {
    const address = spec?.clusterIP ?? this.clusterIps.get(metadata.uid) ?? `10.96.1.${this.clusterIps.size + 1}`;
    this.clusterIps.set(metadata.uid, address);
    return address;
  }

  /** The addresses of the Services, and of the pods behind the headless ones, by their full names. */
  names(): Map<string, string> {
    const names = new Map<string, string>();
    for (const service of this.store.list('Service')) {
      const name = `${service.metadata.name}.${NAMESPACE}.svc.cluster.local`;
      if (service.spec?.clusterIP !== 'None') names.set(name, this.clusterIp(service));
      else
        for (const address of this.endpoints(service)) {
          const pod = this.store.list('Pod').find(({ status }) => status?.podIP === address);
          names.set(name, address).set(`${pod?.metadata.name}.${name}`, address);
        }
    }
    return names;
  }

  /** Brings the packet rules up to date with the objects. */
  async update(): Promise<void> {
    const services = this.store.list('Service').filter(({ spec }) => spec?.clusterIP !== 'None');
    const rules = [
      '*nat',
      ...services.flatMap((service) => this.translations(service)),
      `-A POSTROUTING ! -s ${POD_NETWORK} -m conntrack --ctstate DNAT -j SNAT --to-source ${POD_GATEWAY} --random-fully`,
      'COMMIT',
      '*filter',
      '-A FORWARD -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT',
      `-A FORWARD -d ${SERVICE_NETWORK} -j REJECT`,
      ...this.store.list('NetworkPolicy').flatMap((policy) => this.filters(policy)),
      'COMMIT\n',
    ].join('\n');
    if (rules === this.rules) return;
    this.rules = rules;
    await writeFile(join(this.folder, 'rules'), rules);
    await output(['iptables-restore', join(this.folder, 'rules')]);
  }

  private addressesOf(isWanted: (pod: Named<'Pod'>) => boolean): string[] {
    return this.store.list('Pod').flatMap((pod) => (isWanted(pod) && pod.status?.podIP) || []);
  }

  private endpoints({ spec }: Named<'Service'>): string[] {
    return this.addressesOf(
      (pod) =>
        selects({ matchLabels: spec?.selector }, pod.metadata) && (spec?.publishNotReadyAddresses || isReady(pod)),
    );
  }

  private translations(service: Named<'Service'>): string[] {
    const { externalIPs = [], loadBalancerIP = [], ports = [] } = service.spec ?? {};
    const addresses = [this.clusterIp(service), externalIPs, loadBalancerIP].flat();
    const endpoints = this.endpoints(service);
    return ['PREROUTING', 'OUTPUT'].flatMap((chain) =>
      ports.flatMap(({ port }) =>
        endpoints.map((endpoint, index) => {
          const share = `-m statistic --mode random --probability ${1 / (endpoints.length - index)}`;
          return `-A ${chain} -d ${addresses} -p tcp --dport ${port} ${share} -j DNAT --to-destination ${endpoint}`;
        }),
      ),
    );
  }

  /** Enough for one policy a pod. A namespace selector matches every pod, since there is one namespace. */
  private filters({ spec }: Named<'NetworkPolicy'>): string[] {
    const targets = this.addressesOf((pod) => selects(spec?.podSelector ?? {}, pod.metadata));
    if (targets.length === 0) return [];
    const accepted = (spec?.ingress ?? []).flatMap(({ from = [{ ipBlock: { cidr: '0.0.0.0/0' } }], ports = [] }) => {
      const sources = from.flatMap(
        ({ ipBlock, podSelector = {} }) =>
          ipBlock?.cidr ?? this.addressesOf((pod) => selects(podSelector, pod.metadata)),
      );
      return sources.length === 0 ? [] : ports.map(({ port }) => `-s ${sources} -p tcp --dport ${port} -j ACCEPT`);
    });
    return [...accepted, '-j REJECT'].map((rule) => `-A FORWARD -d ${targets} ${rule}`);
  }
}
