import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ClusterKey } from '@weft/proto';
import { WEFT } from './cluster.ts';
import { eventually } from './eventually.ts';
import { Host } from './host.ts';
import { type Outcome, run, TestProcess } from './process.ts';
import { Scope, temporaryFolder } from './scope.ts';
import { askStatus, type Status } from './status.ts';

type Flags = readonly (string | number)[];
export type Role = 'etcd' | 'control' | 'mds' | 'ds';

export interface NetworkOptions {
  /** How many of each to start with. By default one, and two data servers. */
  readonly counts?: Partial<Record<Role, number>>;
  readonly flags?: Partial<Record<Role, Flags>>;
  /** The command that stands for `weft`. */
  readonly weft?: readonly string[];
  /** Gives a server its folder, which may be on a disk of its own. */
  folderOf?(name: string, role: Role): Promise<string>;
}

/** One process of a cluster, on a host of its own. */
export class Server {
  readonly host: string;
  readonly port = 2049;
  private latest: TestProcess | undefined;
  private readonly scope = Scope.current;

  constructor(
    readonly name: string,
    readonly role: Role,
    readonly machine: Host,
    readonly data: string,
    private readonly command: (server: Server) => Flags,
  ) {
    this.host = machine.address;
  }

  /** What `mount` takes as its source. */
  get export(): string {
    return `${this.host}:/`;
  }

  get process(): TestProcess {
    if (!this.latest) throw new Error(`${this.name} has not been started`);
    return this.latest;
  }

  /** Starts it, for the first time or after its process has ended. It does not wait. */
  spawn(env?: NodeJS.ProcessEnv): TestProcess {
    const command = this.machine.command(this.command(this).map(String));
    this.latest = this.scope.own(() => TestProcess.serve(this.name, command, { env }));
    return this.latest;
  }
}

/** A cluster in which every process has its own network namespace, so that links can be cut and limited. */
export class NetworkCluster {
  readonly servers: Server[] = [];
  readonly keyFile: string;
  private readonly scope = Scope.current;

  private constructor(
    private readonly options: NetworkOptions,
    private readonly folder: string,
  ) {
    this.keyFile = join(folder, 'cluster.key');
  }

  /** Resolves when the cluster is healthy and every standby has caught up. Servers are named `etcd-1`, `ds-2` and so on. */
  static async start(options: NetworkOptions = {}): Promise<NetworkCluster> {
    const cluster = new NetworkCluster(options, await temporaryFolder());
    await writeFile(cluster.keyFile, ClusterKey.generateSecret(), { mode: 0o600 });
    const counts = { etcd: 1, control: 1, mds: 1, ds: 2, ...options.counts };
    for (const [role, count] of Object.entries(counts))
      for (let made = 0; made < count; made++) await cluster.prepare(role as Role);
    for (const server of cluster.servers) server.spawn();
    await cluster.until(({ health, metadataCopies }) => health === 'ok' && metadataCopies === counts.mds);
    return cluster;
  }

  all(role: Role): Server[] {
    return this.servers.filter((server) => server.role === role);
  }

  named(name: string): Server {
    const server = this.servers.find((each) => each.name === name);
    if (!server) throw new Error(`no server is named ${name}`);
    return server;
  }

  /** Makes the host and the folder of one more server. The caller spawns it. */
  prepare(role: Role): Promise<Server> {
    return this.scope.own(async () => {
      const machine = await Host.create();
      const name = `${role}-${this.all(role).length + 1}`;
      const data = (await this.options.folderOf?.(name, role)) ?? join(this.folder, name);
      const server = new Server(name, role, machine, data, (each) => this.commandOf(each));
      this.servers.push(server);
      return server;
    });
  }

  /** Runs an admin command, whatever its exit code. */
  weft(...args: Flags): Promise<Outcome> {
    return Scope.around(() => run(this.adminCommand(args)));
  }

  status(): Promise<Status> {
    return askStatus({ control: this.all('control').map(({ host }) => `${host}:7490`), keyFile: this.keyFile });
  }

  until(condition: (status: Status) => boolean, timeoutMs = 60_000): Promise<Status> {
    const check = async (): Promise<Status> => {
      const status = await this.status();
      if (!condition(status)) throw new Error(`this is still false: ${condition}\n${JSON.stringify(status)}`);
      return status;
    };
    return eventually(check, { timeoutMs, intervalMs: 250 });
  }

  async activeMds(): Promise<Server> {
    const { mds } = await this.until((status) => status.mds.some(({ role }) => role === 'active'));
    const active = mds.find(({ role }) => role === 'active');
    return this.all('mds').find(({ host }) => host === active?.host) as Server;
  }

  private adminCommand(args: Flags): string[] {
    const where = ['--control', this.listOf('control', ({ host }) => host), '--key-file', this.keyFile];
    return [...(this.options.weft ?? WEFT), ...args.map(String), ...where];
  }

  private commandOf({ name, role, host, data }: Server): Flags {
    const { weft = WEFT, flags, counts } = this.options;
    const etcd = this.listOf('etcd', (member) => `http://${member.host}:2379`);
    const common = { host, 'key-file': this.keyFile };
    const member = { ...common, data, control: this.listOf('control', (replica) => replica.host) };
    const given = {
      etcd: {
        name,
        'data-dir': data,
        'listen-client-urls': `http://${host}:2379`,
        'advertise-client-urls': `http://${host}:2379`,
        'listen-peer-urls': `http://${host}:2380`,
        'initial-advertise-peer-urls': `http://${host}:2380`,
        'initial-cluster': this.listOf('etcd', (peer) => `${peer.name}=http://${peer.host}:2380`),
      },
      control: { ...common, etcd, 'data-servers': counts?.ds ?? 2 },
      mds: { ...member, etcd },
      ds: { ...member, name },
    }[role];
    // etcd would obey proxy and ETCD_ variables.
    const program = role === 'etcd' ? ['env', '-i', `PATH=${process.env.PATH}`, 'etcd'] : [...weft, role];
    return [
      ...program,
      ...Object.entries(given).map(([flag, value]) => `--${flag}=${value}`),
      ...(flags?.[role] ?? []),
    ];
  }

  private listOf(role: Role, describe: (server: Server) => string): string {
    return this.all(role).map(describe).join(',');
  }
}
