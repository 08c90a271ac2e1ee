import { mkdir, statfs } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { output } from './process.ts';
import { Scope, temporaryFolder } from './scope.ts';

const FORMAT_COMMANDS = {
  // No blocks are reserved, so that root finds the disk full when `df` does.
  ext4: ['mkfs.ext4', '-q', '-m', '0', '-b', '4096'],
  xfs: ['mkfs.xfs', '-q', '-m', 'reflink=1'],
};

export interface DiskOptions {
  readonly type?: keyof typeof FORMAT_COMMANDS;
  /** XFS needs 300 or more. */
  readonly sizeMiB?: number;
  /** The folder for its image. */
  readonly within?: string;
}

export interface Disk {
  /** Where the disk is mounted. */
  readonly path: string;
  space(): Promise<{ totalBytes: number; freeBytes: number }>;
  /** Drops all that was not synced, and mounts the disk again. Kill the processes that use it first. */
  cutPower(): Promise<void>;
  /** On ext4, wipes the inode of a file, and leaves its name. Stop the processes that use the disk first. */
  damage(file: string): Promise<void>;
}

/** A disk that can be made to take requests and never answer, until the current scope ends. */
export async function mountHangingDisk(): Promise<Disk & { hang(): Promise<void> }> {
  const beneath = await mountDisk({ sizeMiB: 1024 });
  const disk = await mountDisk({ within: beneath.path });
  const hang = async (): Promise<void> => {
    await output(['fsfreeze', '--freeze', beneath.path]);
    Scope.current.defer(() => Scope.around(() => output(['fsfreeze', '--unfreeze', beneath.path])));
  };
  return { ...disk, hang };
}

/** A new file system on a loop device, which goes away with the current scope. */
export async function mountDisk({ type = 'xfs', sizeMiB = 512, within }: DiskOptions = {}): Promise<Disk> {
  if (process.getuid?.() !== 0) throw new Error('this test mounts a disk image, which needs root');
  const folder = await temporaryFolder(within);
  const image = join(folder, 'image');
  const path = join(folder, 'disk');
  const mount = () => output(['mount', '-o', 'loop', image, path]);

  await mkdir(path);
  await output(['truncate', '-s', `${sizeMiB}M`, image]);
  await output([...FORMAT_COMMANDS[type], image]);
  await mount();
  Scope.current.defer(() => Scope.around(() => output(['umount', '--lazy', path])));

  return {
    path,
    async space() {
      const { bsize, blocks, bavail } = await statfs(path);
      return { totalBytes: blocks * bsize, freeBytes: bavail * bsize };
    },
    async cutPower() {
      await output(['xfs_io', '-x', '-c', 'shutdown', path]);
      await output(['umount', path]);
      await mount();
    },
    async damage(file) {
      await output(['umount', path]);
      await output(['debugfs', '-w', '-R', `clri /${relative(path, file)}`, image]);
      await mount();
    },
  };
}
