import { join } from 'node:path';
import { REPOSITORY } from '../../test/support/cluster.ts';
import { NetworkCluster } from '../../test/support/network-cluster.ts';
import { output } from '../../test/support/process.ts';
import type { Status, Traffic } from '../../test/support/status.ts';
import type { Measurement } from '../nfsload.ts';
import type { Options } from './options.ts';

const MiB = 2 ** 20;
const CLIENTS = 4;
/** Two stripe units for each connection, so that no link idles while a client waits for another. */
const CALLS_IN_FLIGHT = 8;
/** About what sockets and servers hold for the calls in flight to one server. */
const BUFFERS_MIB = 64;
export const MOVE_TIMEOUT_MS = 600_000;

/** A cluster with default settings whose data servers are behind limited links, and the load that is put on it. */
export class Testbed {
  private constructor(
    readonly cluster: NetworkCluster,
    private readonly options: Options,
  ) {}

  static async start(servers: number, options: Options, mdsFlags: readonly string[] = []): Promise<Testbed> {
    const cluster = await NetworkCluster.start({ counts: { ds: servers }, flags: { mds: mdsFlags } });
    for (const { machine } of cluster.all('ds')) await machine.limit(options.linkMbit);
    return new Testbed(cluster, options);
  }

  /** Resolves when the new servers have their share of the slots. */
  async growTo(servers: number): Promise<void> {
    const { cluster } = this;
    while (cluster.all('ds').length < servers) {
      const server = await cluster.prepare('ds');
      await server.machine.limit(this.options.linkMbit);
      server.spawn();
    }
    const isGrown = ({ health, dataServers }: Status) =>
      health === 'ok' && dataServers.filter(({ slots }) => slots > 0).length === servers;
    await cluster.until(isGrown, MOVE_TIMEOUT_MS);
  }

  /** The command that runs one phase of nfsload on a set of files. */
  load(files: string, phase: string, ...flags: (string | number)[]): string[] {
    const shape = ['-c', CLIENTS, '-d', CALLS_IN_FLIGHT, '-s', this.options.sizeMiB, '-x', files];
    const { host, port } = this.cluster.named('mds-1');
    return [join(REPOSITORY, 'bench/dist/nfsload'), ...shape, ...flags, `${host}:${port}/`, phase].map(String);
  }

  /** Returns MiB/s. It fails unless the cluster's counters show every byte at a data server, and none at the mds. */
  async transfer(files: string, phase: 'read' | 'write'): Promise<number> {
    const counter = phase === 'read' ? 'readBytes' : 'writtenBytes';
    const total = (servers: readonly { traffic: Traffic }[]) =>
      servers.reduce((sum, { traffic }) => sum + traffic[counter], 0);
    await output(['sync']);
    const before = await this.cluster.status();
    await this.warmMemory(phase === 'write' ? before.replicas * CLIENTS * this.options.sizeMiB : 0);
    const measurement: Measurement = JSON.parse(await output(this.load(files, phase)));
    const expected = total(before.dataServers) + CLIENTS * this.options.sizeMiB * MiB;
    await this.cluster.until(({ mds, dataServers }) => total(mds) === 0 && total(dataServers) === expected, 10_000);
    return measurement.mib_per_s;
  }

  async remove(files: string): Promise<void> {
    await output(this.load(files, 'unlink'));
  }

  /**
   * A virtual machine that hands free memory back to its host takes longer to get it again than six links take to
   * fill it. Memory that was in use a moment ago is still there, so this uses some and frees it.
   */
  async warmMemory(cacheMiB: number): Promise<void> {
    const mebibytes = cacheMiB + BUFFERS_MIB * this.cluster.all('ds').length;
    await output(['dd', 'if=/dev/zero', 'of=/dev/null', `bs=${mebibytes}M`, 'count=1', 'iflag=fullblock']);
  }
}

/** Runs an admin command that must succeed. */
export async function administer(cluster: NetworkCluster, ...args: (string | number)[]): Promise<void> {
  const { code, stderr } = await cluster.weft(...args);
  if (code !== 0) throw new Error(`weft ${args.join(' ')} failed: ${stderr}`);
}
