import { join } from 'node:path';
import { ClusterKey, type GetStatusResponse } from '@weft/proto';
import { ControlClient } from '../../cli/src/control-client.ts';
import { type Disk, mountDisk } from '../support/disk.ts';
import { NetworkCluster, type Role } from '../support/network-cluster.ts';
import { Scope, temporaryFolder } from '../support/scope.ts';
import { LEASE_SECONDS } from './client/client.ts';
import { UNIT_BYTES } from './client/file.ts';
import { Victim } from './victim.ts';

export const SLOTS = 12;
export const METADATA_SERVERS = 3;
const COUNTS = { etcd: 3, control: 2, mds: METADATA_SERVERS, ds: 4 };
const REPAIR_AFTER_SECONDS = 3;
/** A server notices that there is room again within this time. */
const FULL_DISK_ECHO_MS = 1000;

/** The cluster under test: every process on a host and a disk of its own. */
export class Rig {
  private fullDisks = 0;
  private lastFullAtMs = Number.NEGATIVE_INFINITY;

  private constructor(
    readonly victims: readonly Victim[],
    readonly control: ControlClient,
    /** The folder in which failpoints are armed. */
    readonly traps: string,
  ) {}

  static async start(bundle: string, fail: (error: Error) => void): Promise<Rig> {
    const traps = await temporaryFolder();
    const disks = new Map<string, Disk>();
    const cluster = await NetworkCluster.start({
      counts: COUNTS,
      weft: ['env', `SOAK_TRAPS=${traps}`, process.execPath, bundle],
      flags: {
        control: [
          '--slots',
          SLOTS,
          '--stripe-unit',
          UNIT_BYTES,
          '--replicas',
          2,
          '--repair-after',
          REPAIR_AFTER_SECONDS,
        ],
        mds: ['--any-port', '--squash', 'none', '--lease', LEASE_SECONDS, '--nfs3'],
      },
      async folderOf(name, role) {
        if (role === 'control') return '';
        // Blocks can be shared in the slots that the one data server on ext4 has no copy of.
        const isXfs = role === 'ds' ? name !== 'ds-4' : disks.size % 2 === 1;
        const disk = await mountDisk({ type: isXfs ? 'xfs' : 'ext4', sizeMiB: role === 'etcd' ? 2048 : 400 });
        disks.set(name, disk);
        return join(disk.path, 'data');
      },
    });
    const spare = await cluster.prepare('ds');
    const victims = cluster.servers.map((server) => new Victim(server, disks.get(server.name), fail));
    for (const victim of victims) {
      victim.isRetired = victim.server === spare;
      if (!victim.isRetired) victim.watch();
    }
    Scope.current.defer(() => Promise.all(victims.filter((each) => !each.isRetired).map((each) => each.kill())));
    const addresses = cluster.all('control').map(({ host }) => `${host}:7490`);
    return new Rig(victims, new ControlClient(addresses, await ClusterKey.read(cluster.keyFile)), traps);
  }

  /** The servers in service. */
  all(...roles: Role[]): Victim[] {
    return this.victims.filter(({ role, isRetired }) => !isRetired && (roles.length === 0 || roles.includes(role)));
  }

  free(...roles: Role[]): Victim[] {
    return this.all(...roles).filter(({ isTaken }) => !isTaken);
  }

  activeMds({ metadataServers }: GetStatusResponse): Victim | undefined {
    const active = metadataServers.find(({ role }) => role === 'active');
    return this.all('mds').find(({ host }) => active?.server?.nfsAddress.startsWith(`${host}:`));
  }

  async whileFull(work: () => Promise<void>): Promise<void> {
    this.fullDisks++;
    await work();
    this.fullDisks--;
    this.lastFullAtMs = performance.now();
  }

  wasFullSince(atMs: number): boolean {
    return this.fullDisks > 0 || atMs < this.lastFullAtMs + FULL_DISK_ECHO_MS;
  }
}
