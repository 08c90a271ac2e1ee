import { type Disk, mountDisk } from '../../test/support/disk.ts';
import { Guest, type Mount } from '../../test/support/guest.ts';
import { NetworkCluster, type NetworkOptions, type Server } from '../../test/support/network-cluster.ts';
import { temporaryFolder } from '../../test/support/scope.ts';
import type { Status } from '../../test/support/status.ts';
import { ServiceAddress } from './service-address.ts';

/** What the command line chooses. */
export interface Tuning {
  readonly kernel: string;
  readonly mountOptions: string;
  /** Runs on the client before it mounts. */
  readonly clientScript: string;
  readonly mdsFlags: readonly string[];
}

export interface Setting {
  /** Beyond one etcd member, one control, one mds and three data servers. */
  readonly counts?: NetworkOptions['counts'];
  readonly controlFlags?: readonly (string | number)[];
  /** Gives each server of this role a disk that can be made to fail. */
  readonly disks?: Server['role'];
  /** The client is connected to a standby, which relays it. */
  readonly isRelayed?: boolean;
}

/** A new cluster with two copies of the data, and a new Linux client that has mounted it. */
export interface Stage {
  readonly cluster: NetworkCluster;
  readonly guest: Guest;
  readonly mount: Mount;
  readonly service: ServiceAddress;
  /** The cluster before the failure. */
  readonly before: Status;
  readonly active: Server;
  /** Only with two metadata servers. */
  readonly standby: Server;
  diskOf(server: Server): Disk;
}

export async function setStage(setting: Setting, tuning: Tuning): Promise<Stage> {
  const disks = new Map<string, Disk>();
  const folderOf = async (name: string, role: Server['role']): Promise<string> => {
    if (role !== setting.disks) return temporaryFolder();
    const disk = await mountDisk({ sizeMiB: 1024 });
    disks.set(name, disk);
    return `${disk.path}/data`;
  };
  // One after the other, because a booting machine would make the cluster's first seconds look like failures.
  const guest = await Guest.boot(tuning.kernel);
  await guest.sh(tuning.clientScript);
  const cluster = await NetworkCluster.start({
    counts: { ds: 3, ...setting.counts },
    flags: { mds: tuning.mdsFlags, control: ['--replicas', 2, ...(setting.controlFlags ?? [])] },
    folderOf,
  });
  const before = await cluster.status();
  const mdsIn = (role: string): Server => {
    const found = before.mds.find((each) => each.role === role);
    return cluster.all('mds').find(({ host }) => host === found?.host) as Server;
  };
  const [active, standby] = [mdsIn('active'), mdsIn('standby')];

  const service = await ServiceAddress.create();
  await service.leadTo(setting.isRelayed ? standby : active);
  const mount = await guest.mount(service, tuning.mountOptions);
  return { cluster, guest, mount, service, before, active, standby, diskOf: ({ name }) => disks.get(name) as Disk };
}
