import { randomBytes } from 'node:crypto';
import { mkdir, writeFile } from 'node:fs/promises';
import { isIPv6 } from 'node:net';
import { join, resolve } from 'node:path';
import { canConnect, loopbackAddress } from './addresses.ts';
import { startEtcd } from './etcd.ts';
import { isAlive, killAll, type Outcome, output, type ProcessOptions, run, TestProcess } from './process.ts';
import { Scope, temporaryFolder } from './scope.ts';
import { askStatus, type Status } from './status.ts';

export const REPOSITORY = resolve(import.meta.dirname, '../..');

/** This checkout's bundle, or the one that WEFT_TEST_BIN names. */
export const WEFT_BIN = resolve(process.env.WEFT_TEST_BIN ?? join(REPOSITORY, 'dist/weft.cjs'));

export const WEFT = [process.execPath, WEFT_BIN];

const NFS_PORT = 2049;
const CONTROL_PORT = 7490;
const FIRST_PEER_PORT = 7500;

type Flags = readonly (string | number)[];

export interface ClusterOptions {
  /** By default a loopback address of the cluster's own. */
  readonly host?: string;
  /** Of the mds. Data servers take the ports after it. */
  readonly port?: number;
  readonly dataServers?: number;
  /** More flags for `up`, or for `mds` when the services run apart. */
  readonly flags?: Flags;
  /** By default a temporary folder. */
  readonly data?: string;
  /** The command that stands for `weft`. */
  readonly weft?: readonly string[];
}

export interface ServicesOptions extends ClusterOptions {
  readonly controlFlags?: Flags;
  readonly dsFlags?: Flags;
}

type Settings = Required<ClusterOptions>;

/** Runs `weft` to its end, whatever its exit code. */
export function runWeft(args: Flags, options?: ProcessOptions): Promise<Outcome> {
  return run([...WEFT, ...args.map(String)], options);
}

/** Starts `weft up`. Its processes are named `up`, `ds-1`, `ds-2` and so on. */
export async function startUp(options: ClusterOptions = {}): Promise<Cluster> {
  const settings = await withDefaults(options);
  const { host, port, dataServers, data, flags } = settings;
  const up = ['up', '--data', data, '--host', host, '--port', port, '--data-servers', dataServers, ...flags];
  const cluster = new Cluster(settings, { up }, { WEFT_DATA: data });
  await cluster.start();
  return cluster;
}

/** Starts etcd and, each in a process of its own, `control`, `mds`, `ds-1`, `ds-2` and so on. */
export async function startServices({ controlFlags = [], dsFlags = [], ...options }: ServicesOptions = {}) {
  const settings = await withDefaults(options);
  const { host, port, dataServers, data, flags } = settings;
  const etcd = await startEtcd({ host: await loopbackAddress() });
  Scope.current.defer(() => etcd.stop());

  const keyFile = join(data, 'cluster.key');
  await mkdir(data, { recursive: true });
  await writeFile(keyFile, randomBytes(32).toString('hex'), { mode: 0o600 });

  const control = `${bracketed(host)}:${CONTROL_PORT}`;
  const common = ['--host', host, '--key-file', keyFile];
  const member = (name: string) => [...common, '--control', control, '--data', join(data, name)];
  const services: Record<string, Flags> = {
    control: ['control', ...common, '--etcd', etcd.url, '--data-servers', dataServers, ...controlFlags],
    mds: ['mds', ...member('mds'), '--etcd', etcd.url, '--port', port, ...flags],
  };
  for (let index = 0; index < dataServers; index++) {
    const name = `ds-${index + 1}`;
    const ports = ['--port', port + 1 + index, '--peer-port', FIRST_PEER_PORT + index];
    services[name] = ['ds', ...member(name), '--name', name, ...ports, ...dsFlags];
  }
  const cluster = new Cluster(settings, services, { WEFT_CONTROL: control, WEFT_KEY_FILE: keyFile });
  await cluster.start();
  return Object.assign(cluster, { etcd, control });
}

/** Real `weft` processes, seen only through the command line. They are killed when their scope ends. */
export class Cluster {
  readonly host: string;
  readonly port: number;
  readonly data: string;
  readonly keyFile: string;
  private readonly scope = Scope.current;
  private readonly started: { name: string; process: TestProcess }[] = [];

  constructor(
    private readonly settings: Settings,
    private readonly services: Record<string, Flags>,
    /** Tells admin commands where the cluster is. */
    private readonly adminEnv: NodeJS.ProcessEnv,
  ) {
    this.host = settings.host;
    this.port = settings.port;
    this.data = settings.data;
    this.keyFile = join(settings.data, 'cluster.key');
  }

  /** `host:port` of the mds. */
  get endpoint(): string {
    return `${bracketed(this.host)}:${this.port}`;
  }

  /** What `mount` takes as its source. */
  get export(): string {
    return `${bracketed(this.host)}:/`;
  }

  /** Runs an admin command against this cluster, whatever its exit code. */
  weft(...args: Flags): Promise<Outcome> {
    return run(this.command(args), { env: this.adminEnv });
  }

  /** Runs an admin command that must succeed, with `--json`. */
  async json(...args: Flags): Promise<unknown> {
    return JSON.parse(await output(this.command([...args, '--json']), { env: this.adminEnv }));
  }

  status(): Promise<Status> {
    const { WEFT_DATA: data, WEFT_CONTROL: control } = this.adminEnv;
    return askStatus(control ? { control: [control], keyFile: this.keyFile } : { data });
  }

  /** The latest process of a service that the test itself started: not the data servers of `up`. */
  process(name: string): TestProcess {
    const latest = this.started.findLast((entry) => entry.name === name);
    if (!latest) throw new Error(`no process is named ${name}; there are ${Object.keys(this.services).join(', ')}`);
    return latest.process;
  }

  async pid(name: string): Promise<number> {
    if (name in this.services) return this.process(name).pid;
    const server = (await this.status()).dataServers.find((candidate) => candidate.name === name);
    if (!server) throw new Error(`no data server is named ${name}`);
    return server.pid;
  }

  /** Every process, by name. */
  async pids(): Promise<Record<string, number>> {
    const dataServers = (await this.status()).dataServers.map(({ name, pid }) => [name, pid]);
    return Object.fromEntries([...dataServers, ...this.names().map((name) => [name, this.process(name).pid])]);
  }

  /** The log of one service, or of all, across restarts. */
  logs(name?: string): string {
    const chosen = this.started.filter((entry) => name === undefined || entry.name === name);
    return chosen.map((entry) => entry.process.stderr).join('');
  }

  /** `kill -9` for one process, or for every Weft process at once. */
  async kill(name?: string): Promise<void> {
    if (name === undefined) await Promise.all(this.names().map((each) => this.process(each).kill()));
    else if (name in this.services) await this.process(name).killAlone();
    else await killAll([await this.pid(name)]);
  }

  /** SIGTERM for one service, or for all. Resolves to how each ended. */
  stop(name?: string): Promise<Outcome[]> {
    return Promise.all(this.names(name).map((each) => this.process(each).stop()));
  }

  /** Starts one service without waiting for it, on the same folder and ports as before. */
  spawn(name: string, moreFlags: Flags = []): TestProcess {
    const args = this.services[name];
    if (!args) throw new Error(`no service is named ${name}; there are ${this.names().join(', ')}`);
    const process = this.scope.own(() => TestProcess.serve(name, this.command([...args, ...moreFlags])));
    this.started.push({ name, process });
    return process;
  }

  /** Starts every service that is not running, and waits until the cluster is healthy. */
  async start(): Promise<void> {
    const isRunning = (name: string) => this.started.some((entry) => entry.name === name && entry.process.isRunning);
    for (const name of this.names()) if (!isRunning(name)) this.spawn(name);
    const mds = this.process('up' in this.services ? 'up' : 'mds');
    if ('up' in this.services) await mds.until(() => mds.stdout.includes('mount -t nfs'));
    await mds.until(async () => (await this.isHealthy()) && (await canConnect(this.host, this.port)));
  }

  /** `kill`, then `start`. */
  async restart(name?: string): Promise<void> {
    await this.kill(name);
    await this.start();
  }

  private async isHealthy(): Promise<boolean> {
    const { health, mds, dataServers } = await this.status();
    // The status may still describe a data server that was just killed.
    const serving = dataServers.filter(({ state, pid }) => state === 'up' && isAlive(pid));
    const hasMds = mds.some(({ role }) => role === 'active');
    return health === 'ok' && hasMds && serving.length === this.settings.dataServers;
  }

  private names(only?: string): string[] {
    return only === undefined ? Object.keys(this.services) : [only];
  }

  private command(args: Flags): string[] {
    return [...this.settings.weft, ...args.map(String)];
  }
}

async function withDefaults(options: ClusterOptions): Promise<Settings> {
  const { port = NFS_PORT, dataServers = 3, flags = [], weft = WEFT } = options;
  const host = options.host ?? (await loopbackAddress());
  const data = options.data ?? (await temporaryFolder());
  return { host, port, dataServers, flags, weft, data };
}

function bracketed(host: string): string {
  return isIPv6(host) ? `[${host}]` : host;
}
