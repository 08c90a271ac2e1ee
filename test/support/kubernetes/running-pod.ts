import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { IPodStatus, IProbe } from 'kubernetes-models/v1';
import { canConnect } from '../addresses.ts';
import { output, TestProcess } from '../process.ts';
import { temporaryFolder } from '../scope.ts';
import { containerOf, runArguments, type Surroundings } from './container.ts';
import type { Link, Network } from './network.ts';
import type { Named } from './objects.ts';
import type { Podman } from './podman.ts';
import type { ProjectedVolume } from './projected-volume.ts';

export interface Machine extends Omit<Surroundings, 'podIp' | 'projections'> {
  readonly podman: Podman;
  readonly network: Network;
  /** Hears of whatever would make a kubelet restart a container. */
  onRestart(cause: string): void;
}

/** A pod's container and its probes, from its start to its removal. */
export class RunningPod {
  private readonly projections: ProjectedVolume[] = [];
  private container: TestProcess | undefined;
  private hostsFile: string | undefined;
  private hosts = '';
  private status: IPodStatus = { phase: 'Pending' };
  private isStopping = false;

  constructor(
    readonly pod: Named<'Pod'>,
    private readonly machine: Machine,
  ) {}

  get id(): string {
    return this.pod.metadata.uid ?? '';
  }

  get log(): string {
    return `${this.container?.stdout ?? ''}${this.container?.stderr ?? ''}`;
  }

  /** Resolves when the container has ended. */
  async run(): Promise<void> {
    const { metadata, spec } = this.pod;
    const link = await this.machine.network.link();
    try {
      this.report({ podIP: link.address });
      for (const { name, value } of spec?.securityContext?.sysctls ?? [])
        await output(['nsenter', `--net=${link.namespace}`, 'busybox', 'sysctl', '-w', `${name}=${value}`]);
      this.hostsFile = join(await temporaryFolder(), 'hosts');
      this.updateHosts();
      const names = ['--dns=none', '--no-hosts', `--volume=${this.hostsFile}:/etc/hosts:ro`];
      const place = [`--network=ns:${link.namespace}`, '--http-proxy=false', ...names];
      const args = await runArguments(this.pod, {
        ...this.machine,
        podIp: link.address,
        projections: this.projections,
      });
      if (this.isStopping) return;
      const podman = [...this.machine.podman.command, 'run', '--rm', '--pull=never', `--name=${this.id}`];
      this.container = TestProcess.serve(metadata.name, [...podman, ...place, ...args]);
      this.report({ phase: 'Running' });
      void this.probe(link);
      const { code } = await this.container.ended;
      if (spec?.restartPolicy === 'Never') this.report({ phase: code === 0 ? 'Succeeded' : 'Failed' });
      else if (!this.isStopping) this.machine.onRestart(`${metadata.name} ended with ${code}: ${this.log.slice(-500)}`);
    } finally {
      await link.remove();
    }
  }

  /** Asked again until the container is gone, since podman cannot stop one that it is still making. */
  async stop(graceSeconds = this.pod.spec?.terminationGracePeriodSeconds ?? 30): Promise<void> {
    this.isStopping = true;
    while (this.container?.isRunning) {
      await this.machine.podman.output('stop', '--ignore', `--time=${graceSeconds}`, this.id).catch(() => {});
      await Promise.race([this.container.ended, sleep(1000)]);
    }
  }

  updateFiles(): void {
    this.updateHosts();
    for (const volume of this.projections) volume.update();
  }

  private updateHosts(): void {
    const aliases = (this.pod.spec?.hostAliases ?? []).map(({ ip, hostnames }) => [hostnames?.join(' '), ip]);
    const hosts = [...aliases, ...this.machine.network.names()].map(([name, ip]) => `${ip} ${name}\n`).join('');
    if (!this.hostsFile || hosts === this.hosts) return;
    // Written over and never truncated, so that no reader finds it empty.
    writeFileSync(this.hostsFile, hosts.padEnd(this.hosts.length, '\n'), { flag: this.hosts ? 'r+' : 'w' });
    this.hosts = hosts;
  }

  private async probe(link: Link): Promise<void> {
    const { name, image = '', startupProbe, livenessProbe, readinessProbe } = containerOf(this.pod);
    const restart = (): void => this.machine.onRestart(`${this.pod.metadata.name} failed a probe of its life`);
    for await (const hasStarted of this.verdicts(startupProbe, link)) {
      if (hasStarted) break;
      restart();
    }
    void (async () => {
      for await (const isAlive of this.verdicts(livenessProbe, link)) if (!isAlive) restart();
    })();
    for await (const ready of readinessProbe ? this.verdicts(readinessProbe, link) : [true])
      this.report({ containerStatuses: [{ name, image, imageID: image, ready, restartCount: 0 }] });
  }

  /** Yields a result each time that it has come as often in a row as the probe's threshold asks. */
  private async *verdicts(probe: IProbe | undefined, { address }: Link): AsyncGenerator<boolean> {
    if (!probe) return;
    const {
      httpGet,
      tcpSocket,
      periodSeconds = 10,
      timeoutSeconds = 1,
      successThreshold = 1,
      failureThreshold = 3,
    } = probe;
    const wanted = (httpGet ?? tcpSocket)?.port;
    const port = Number(containerOf(this.pod).ports?.find(({ name }) => name === wanted)?.containerPort ?? wanted);
    const get = async (): Promise<boolean> => {
      const signal = AbortSignal.timeout(timeoutSeconds * 1000);
      const response = await fetch(`http://${address}:${port}${httpGet?.path}`, { signal });
      await response.text();
      return response.ok;
    };
    for (let last = false, times = 0; this.container?.isRunning; await sleep(periodSeconds * 1000)) {
      const result = httpGet ? await get().catch(() => false) : await canConnect(address, port);
      if (this.isStopping) return;
      times = result === last ? times + 1 : 1;
      last = result;
      if (times === (result ? successThreshold : failureThreshold)) yield result;
    }
  }

  private report(change: IPodStatus): void {
    this.status = { ...this.status, ...change };
    const stored = this.machine.store.get('Pod', this.pod.metadata.name);
    if (stored?.metadata.uid === this.id) this.machine.store.put({ ...stored, status: this.status });
  }
}
