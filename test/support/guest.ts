import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { requireTestnet } from './addresses.ts';
import { GuestProcess, ROOT, type User } from './guest-process.ts';
import { type MountStats, parseMountStats } from './mountstats.ts';
import { TestProcess } from './process.ts';
import { Scope, temporaryFolder } from './scope.ts';

export const TOOLS = resolve(import.meta.dirname, '../../test/tools');

export const EVERY_KERNEL = ['6.1', '6.12'];

/** For tests that run on the newer kernel in `npm test`, and on both in `npm run test:full`. */
export const CHOSEN_KERNELS = process.env.WEFT_TEST_KERNELS?.split(',') ?? ['6.12'];

const AGENT = { host: '192.0.2.100', port: 7000 };
const BOOT_TIMEOUT_MS = 150_000;
const LIFETIME_SECONDS = 1200;

/** Linux has one NFS client identity in a network namespace, so the second client gets its own, and a host name. */
const MAKE_SECOND_CLIENT = `
  ip netns add second
  ip link add eth1 link eth0 netns second type macvlan mode bridge
  ip -n second -batch - <<< $'addr add 192.0.2.200/24 dev eth1\\naddr add 2001:db8::200/64 dev eth1 nodad\\nlink set eth1 up'`;
const AS_SECOND_CLIENT = `nsenter --net=/run/netns/second unshare --uts sh -c 'hostname client-200 && exec "$@"' -`;

/** NFSv3's locks need a status monitor for each client. The kernel finds it through rpcbind's socket, so each has its own /run. */
const START_MONITOR = `
  modprobe nfsv3
  mount -t tmpfs tmpfs /var/lib/nfs; mkdir /var/lib/nfs/sm{,.bak} /run/rpcbind
  rpcbind; rpc.statd --no-notify < /dev/null &> /dev/null`;
const AS_SECOND_HOST = 'nsenter --target $(cat /run/second.pid) --net --uts';
const START_SECOND_MONITOR = `
  ${AS_SECOND_CLIENT} unshare --mount bash -ec '
    exec 9> /run/second.pid; mount -t tmpfs tmpfs /run; ip link set lo up
    ${START_MONITOR}
    sleep infinity < /dev/null &> /dev/null & echo $! >&9'`;

export interface Export {
  /** What `mount` takes as its source. */
  readonly export: string;
}

/** An emulated machine that runs a stock Debian kernel. A test file has room for one at a time. */
export class Guest {
  private static running: TestProcess | undefined;
  private mountCount = 0;
  private secondClient: Promise<unknown> | undefined;

  /** Boots a machine, in place of the one before it. The kernel's tracing doubles the time that this takes. */
  static async boot(kernel: string, { tracing = false } = {}): Promise<Guest> {
    requireTestnet();
    await Guest.running?.kill();
    const folder = await temporaryFolder();
    const kernelLog = join(folder, 'kernel.log');
    writeFileSync(kernelLog, '');
    Scope.current.addLog(`log of Linux ${kernel}`, () => readFileSync(kernelLog, 'utf8'));

    const flags = ['--kernel', kernel, '--kernel-log', kernelLog, '--timeout', `${LIFETIME_SECONDS}`];
    if (tracing) flags.push('--lockdown', 'none');
    const agent = `python3 -IS '${TOOLS}/guest-agent.py' ${AGENT.host} ${AGENT.port}`;
    const machine = TestProcess.serve('guest', [`${TOOLS}/linux-client`, ...flags, agent], { env: { TMPDIR: folder } });
    Guest.running = machine;
    await machine.until(() => machine.stdout.includes('listening'), BOOT_TIMEOUT_MS);
    return new Guest();
  }

  async process(user: User = ROOT, directory = '/'): Promise<GuestProcess> {
    const process = await GuestProcess.connect(AGENT);
    await process.py(`become(${user.uid}, ${user.gid}, [${user.groups ?? ''}]); os.chdir('${directory}')`);
    return process;
  }

  /** Runs a script as root in a process of its own. */
  sh(script: string): Promise<string> {
    return Scope.around(async () => (await this.process()).sh(script));
  }

  /** Periodic writeback sends a LAYOUTCOMMIT that is owed, at a moment that no test can choose. */
  async stopPeriodicWriteback(): Promise<void> {
    await this.sh('echo 0 > /proc/sys/vm/dirty_writeback_centisecs');
  }

  /** With no `options`, this is a plain `mount -t nfs`. */
  mount(server: Export, options = ''): Promise<Mount> {
    return this.mountWith(`mount -t nfs ${options && `-o ${options}`} '${server.export}'`);
  }

  /** Mounts as another NFS client. It caches no attributes, so it sees what the server says. */
  async mountAsSecondClient(server: Export, options = ''): Promise<Mount> {
    this.secondClient ??= this.sh(MAKE_SECOND_CLIENT);
    await this.secondClient;
    return this.mountWith(`${AS_SECOND_CLIENT} mount -t nfs -o noac${options && `,${options}`} '${server.export}'`);
  }

  /** Starts rpcbind and `rpc.statd` for both clients, and gives the means to mount with NFSv3 as the second. */
  async prepareForNfs3(): Promise<(server: Export) => Promise<Mount>> {
    this.secondClient ??= this.sh(MAKE_SECOND_CLIENT);
    await this.secondClient;
    await this.sh(`${START_SECOND_MONITOR}\n${START_MONITOR}`);
    // Inside its own mounts, the kernel finds its rpcbind. The mount that counts is then made in the common ones.
    return async (server) => {
      await this.sh(
        `${AS_SECOND_HOST} --mount bash -ec 'mount -t nfs -o vers=3 "$0" "$(mktemp -d)"' '${server.export}'`,
      );
      return this.mountWith(`${AS_SECOND_HOST} mount -t nfs -o vers=3,noac '${server.export}'`);
    };
  }

  /** Runs a mount command that lacks only its last word, the mount point. */
  async mountWith(command: string): Promise<Mount> {
    const path = `/mnt/${++this.mountCount}`;
    await this.sh(`mkdir ${path} && ${command} ${path}`);
    return new Mount(this, path);
  }
}

export class Mount {
  constructor(
    private readonly guest: Guest,
    readonly path: string,
  ) {}

  /** The mount that the kernel has made by itself for a referral. */
  below(name: string): Mount {
    return new Mount(this.guest, join(this.path, name));
  }

  /** A new process whose working directory is in this mount. */
  process(user: User = ROOT, directory = '.'): Promise<GuestProcess> {
    return this.guest.process(user, join(this.path, directory));
  }

  async stats(): Promise<MountStats> {
    const text = await Scope.around(async () =>
      (await this.guest.process()).py(`open('/proc/self/mountstats').read()`),
    );
    return parseMountStats(text as string, this.path);
  }

  /** Resolves to how many calls of each operation the kernel completed on this mount during `work`. */
  async callsDuring(work: () => Promise<unknown>): Promise<Record<string, number>> {
    const before = (await this.stats()).calls;
    await work();
    const after = Object.entries((await this.stats()).calls);
    return Object.fromEntries(after.map(([name, count]) => [name, count - (before[name] ?? 0)]));
  }
}
