import { setTimeout as sleep } from 'node:timers/promises';
import { type Disk, mountDisk } from '../disk.ts';
import { eventually } from '../eventually.ts';
import { type Outcome, run } from '../process.ts';
import { Scope } from '../scope.ts';
import { serveApi } from './api-server.ts';
import { evict, isSettled, reconcile } from './controllers.ts';
import { Helm } from './helm.ts';
import { Network } from './network.ts';
import { isReady } from './objects.ts';
import type { Podman } from './podman.ts';
import { RunningPod } from './running-pod.ts';
import { Store } from './store.ts';

const STEP_MS = 100;
const SETTLE_TIMEOUT_MS = 400_000;
const VOLUME_MIB = 1024;

/** A stand-in for a cluster, which the real Helm installs into and whose pods podman runs. It schedules nothing. */
export class Kubernetes {
  /** What went wrong in the background. A container that a kubelet would restart counts, and is left as it is. */
  readonly faults: string[] = [];
  /** Pods whose names match stay Pending, as if their image or their node were not there yet. */
  pending: RegExp | undefined;
  private readonly scope = Scope.current;
  private readonly volumes = new Map<string, Promise<Disk>>();
  private readonly pods = new Map<string | undefined, { running: RunningPod; ended: Promise<unknown> }>();
  private readonly stopping = new Set<RunningPod>();
  private stepping: Promise<void> | undefined;
  private isHalted = false;

  private constructor(
    readonly store: Store,
    readonly network: Network,
    readonly helm: Helm,
    private readonly podman: Podman,
  ) {}

  static async start(podman: Podman): Promise<Kubernetes> {
    const store = new Store();
    const kubeconfig = await serveApi(store, (name) => kubernetes.pod(name).log);
    const kubernetes: Kubernetes = new Kubernetes(
      store,
      await Network.start(store),
      await Helm.of(4, kubeconfig),
      podman,
    );
    kubernetes.stepping = kubernetes.keepStepping();
    return kubernetes;
  }

  /** An ext4 file system of its own, with its lost+found. Nothing ever deletes a claim. */
  volume(claim: string): Promise<Disk> {
    const disk = this.volumes.get(claim) ?? this.scope.own(() => mountDisk({ type: 'ext4', sizeMiB: VOLUME_MIB }));
    this.volumes.set(claim, disk);
    return disk;
  }

  /** The latest pod of that name. */
  pod(name: string): RunningPod {
    const found = [...this.pods.values()].findLast(({ running }) => running.pod.metadata.name === name);
    if (!found) throw new Error(`no pod named ${name} has run`);
    return found.running;
  }

  /** `kubectl exec` in a ready pod whose name starts with `prefix`. */
  exec(prefix: string, ...command: string[]): Promise<Outcome> {
    const pod = this.store.list('Pod').find((each) => each.metadata.name.startsWith(prefix) && isReady(each));
    if (!pod) throw new Error(`no pod of ${prefix} is ready`);
    return run([...this.podman.command, 'exec', this.pod(pod.metadata.name).id, ...command]);
  }

  /** Resolves to the output of a `kubectl exec` that must succeed. */
  async output(prefix: string, ...command: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.exec(prefix, ...command);
    if (code !== 0) throw new Error(`${command.join(' ')} ended with ${code} in ${prefix}:\n${stdout}${stderr}`);
    return stdout;
  }

  /** `kubectl delete pod`. */
  async deletePod(name: string): Promise<void> {
    const pod = this.store.get('Pod', name);
    if (!pod) throw new Error(`there is no pod named ${name}`);
    evict(this.store, pod);
    await this.until(() => this.store.get('Pod', name)?.metadata.uid !== pod.metadata.uid);
  }

  /** `kubectl rollout status`, for every workload. */
  settled(): Promise<void> {
    return this.until(() => isSettled(this.store));
  }

  /** Like `eventually`, but a fault ends the wait. */
  async until(condition: () => unknown): Promise<void> {
    await eventually(() => this.faults.length > 0 || condition(), { timeoutMs: SETTLE_TIMEOUT_MS, intervalMs: 200 });
    if (this.faults.length > 0) throw new Error(`${this.faults.join('\n')}\n${this.scope.logTails()}`);
  }

  /** Stops every pod at once. Call it before the scope takes away what they use. */
  async halt(): Promise<void> {
    this.isHalted = true;
    await this.stepping;
    await Promise.all([...this.pods.values()].map(({ running, ended }) => running.stop(0).then(() => ended)));
  }

  private async keepStepping(): Promise<void> {
    for (; !this.isHalted; await sleep(STEP_MS)) await this.step().catch((error) => this.faults.push(`${error}`));
  }

  private async step(): Promise<void> {
    const { store, network, podman } = this;
    reconcile(store);
    const volumeOf = async (claim: string): Promise<string> => (await this.volume(claim)).path;
    const onRestart = (cause: unknown): number => this.faults.push(`${cause}`);
    for (const pod of store.list('Pod').filter(({ metadata }) => !this.pods.has(metadata.uid))) {
      if (pod.metadata.deletionTimestamp) store.delete('Pod', pod.metadata.name);
      else if (!this.pending?.test(pod.metadata.name)) {
        const running = new RunningPod(pod, { store, network, podman, volumeOf, onRestart });
        this.pods.set(running.id, { running, ended: running.run().catch(onRestart) });
      }
    }
    for (const { running, ended } of this.pods.values()) {
      if (this.stopping.has(running)) continue;
      const { name } = running.pod.metadata;
      const isListed = (): boolean => store.get('Pod', name)?.metadata.uid === running.id;
      const remove = async (): Promise<void> => {
        this.stopping.add(running);
        await running.stop();
        await ended;
        if (isListed()) store.delete('Pod', name);
      };
      if (isListed() && !store.get('Pod', name)?.metadata.deletionTimestamp) running.updateFiles();
      else void remove();
    }
    await network.update();
  }
}
