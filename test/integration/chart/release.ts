import { inject } from 'vitest';
import { CHART } from '../../support/kubernetes/helm.ts';
import { Kubernetes } from '../../support/kubernetes/kubernetes.ts';
import { Podman } from '../../support/kubernetes/podman.ts';

export async function podmanWithImages() {
  const podman = await Podman.start();
  await podman.output('load', `--input=${inject('images').archive}`);
  return podman;
}

/** The release `weft`, in a cluster of its own. Call `kubernetes.halt` after the last test. */
export class Release {
  static async prepare() {
    return new Release(await Kubernetes.start(await podmanWithImages()));
  }

  constructor(kubernetes) {
    this.kubernetes = kubernetes;
  }

  install(...values) {
    return this.kubernetes.helm.output(['install', 'weft', CHART], ...values);
  }

  /** Keeps the values from before, and resolves to Helm's outcome, whatever that is. */
  upgrade(values) {
    return this.kubernetes.helm.run(['upgrade', 'weft', CHART, '--reset-then-reuse-values'], values);
  }

  /** Upgrades, and waits until the cluster is healthy again. */
  async change(values) {
    const { code, stderr } = await this.upgrade(values);
    if (code !== 0) throw new Error(`the upgrade failed: ${stderr}`);
    await this.healthy();
  }

  async fullStatus() {
    return JSON.parse(await this.kubernetes.output('weft-control', 'weft', 'status', '--json'));
  }

  /** Without the data servers that have left, as `expectParallelIo` needs it. */
  async status() {
    const status = await this.fullStatus();
    return { ...status, dataServers: status.dataServers.filter(({ state }) => state !== 'drained') };
  }

  async untilStatus(condition) {
    await this.kubernetes.until(async () => condition(await this.fullStatus()));
  }

  async healthy() {
    await this.kubernetes.settled();
    await this.untilStatus(({ health }) => health === 'ok');
  }

  /** `kubectl apply` of a Secret. */
  putSecret(name, entries) {
    const data = Object.entries(entries).map(([key, text]) => [key, Buffer.from(text).toString('base64')]);
    this.kubernetes.store.put({ apiVersion: 'v1', kind: 'Secret', metadata: { name }, data: Object.fromEntries(data) });
  }

  secret(name) {
    const entries = Object.entries(this.kubernetes.store.get('Secret', name).data);
    return Object.fromEntries(entries.map(([key, data]) => [key, Buffer.from(data, 'base64').toString()]));
  }

  clusterIp(service) {
    return this.kubernetes.network.clusterIp(this.kubernetes.store.get('Service', service));
  }

  /** What `mount` takes as its source. */
  get export() {
    return `${this.clusterIp('weft')}:/`;
  }
}
