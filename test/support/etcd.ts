import { type ChildProcess, spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer, isIPv6 } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { eventually } from './eventually.ts';

export interface TestEtcd {
  readonly url: string;
  /** Changes with every restart. */
  readonly pid: number;
  /** Sends SIGKILL, and keeps the data for `restart`. */
  kill(): Promise<void>;
  /** Kills etcd if it runs, and starts it again on the same ports and data. */
  restart(): Promise<void>;
  /** Kills etcd and removes its data. */
  stop(): Promise<void>;
}

/** A real etcd that is ready for calls. The caller stops it. */
export async function startEtcd({ host = '127.0.0.1' } = {}): Promise<TestEtcd> {
  const [member] = await startEtcdCluster(1, { host });
  return member as TestEtcd;
}

export async function startEtcdCluster(size: number, { host = '127.0.0.1' } = {}): Promise<TestEtcd[]> {
  const members: Member[] = [];
  const peers: string[] = [];
  try {
    while (members.length < size) {
      const [name, url, peerUrl] = [`member-${members.length}`, await freeUrl(host), await freeUrl(host)];
      peers.push(`${name}=${peerUrl}`);
      members.push(new Member(url, await mkdtemp(join(tmpdir(), 'weft-etcd-')), { name, peerUrl, peers }));
    }
    await Promise.all(members.map((member) => member.restart()));
    return members;
  } catch (error) {
    await Promise.all(members.map((member) => member.stop()));
    throw error;
  }
}

class Member implements TestEtcd {
  private child: ChildProcess | undefined;

  constructor(
    readonly url: string,
    private readonly folder: string,
    private readonly cluster: { name: string; peerUrl: string; peers: readonly string[] },
  ) {}

  get pid(): number {
    if (this.child?.pid === undefined) throw new Error('etcd is not running');
    return this.child.pid;
  }

  async kill(): Promise<void> {
    const { child } = this;
    if (child?.pid === undefined || hasEnded(child)) return;
    child.kill('SIGKILL');
    await once(child, 'exit');
  }

  async restart(): Promise<void> {
    await this.kill();
    const { name, peerUrl, peers } = this.cluster;
    const flags = {
      name,
      'data-dir': this.folder,
      'listen-client-urls': this.url,
      'advertise-client-urls': this.url,
      'listen-peer-urls': peerUrl,
      'initial-advertise-peer-urls': peerUrl,
      'initial-cluster': peers.join(','),
    };
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    // etcd would obey proxy and ETCD_ variables.
    const child = spawn('etcd', args, { env: { PATH: process.env.PATH }, stdio: ['ignore', 'ignore', 'pipe'] });
    this.child = child;
    let log = '';
    child.stderr.on('data', (text) => {
      log = (log + text).slice(-4000);
    });
    await once(child, 'spawn').catch((cause) => {
      throw new Error('cannot run etcd; install it, on Debian with `apt-get install etcd-server`', { cause });
    });
    await eventually(() => hasEnded(child) || this.isHealthy(), { timeoutMs: 30_000 });
    if (hasEnded(child)) throw new Error(`etcd ended as it started:\n${log}`);
  }

  async stop(): Promise<void> {
    await this.kill();
    await rm(this.folder, { recursive: true, force: true });
  }

  private async isHealthy(): Promise<boolean> {
    const reply = await fetch(`${this.url}/health`, { signal: AbortSignal.timeout(2000) });
    return (await reply.text()).includes('"true"');
  }
}

function hasEnded(child: ChildProcess): boolean {
  return child.exitCode !== null || child.signalCode !== null;
}

/** The port is below those that Linux hands out by itself, so that nothing takes it during a restart. */
async function freeUrl(host: string): Promise<string> {
  const port = randomInt(10_000, 32_000);
  const probe = createServer().listen(port, host);
  try {
    await once(probe, 'listening');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EADDRINUSE') return freeUrl(host);
    throw error;
  }
  await once(probe.close(), 'close');
  return `http://${isIPv6(host) ? `[${host}]` : host}:${port}`;
}
