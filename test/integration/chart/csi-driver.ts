/**
 * The system calls that csi-driver-nfs 4.13 makes for a StorageClass, and those that the kubelet adds for a pod's
 * fsGroup. Both work as root. Where they would only log a failure, it fails here.
 */
import { expect } from 'vitest';

const PARAMETERS = ['server', 'share', 'subDir', 'onDelete', 'mountPermissions'];

/** Children come before their directory, and a symbolic link is never followed. */
const APPLY_FS_GROUP = `
  def hand_over(path, group):
      mode = os.lstat(path).st_mode
      if stat.S_ISDIR(mode):
          for name in os.listdir(path): hand_over(os.path.join(path, name), group)
      os.lchown(path, -1, group)
      if not stat.S_ISLNK(mode): os.chmod(path, stat.S_IMODE(mode) | (0o2770 if stat.S_ISDIR(mode) else 0o660))`;

export class CsiDriver {
  /** The driver's controller runs on the first client. */
  constructor({ guest, first }, { provisioner, parameters, mountOptions }) {
    expect(provisioner).toBe('nfs.csi.k8s.io');
    expect(PARAMETERS).toEqual(expect.arrayContaining(Object.keys(parameters)));
    Object.assign(this, { guest, controller: first, parameters, mountOptions });
  }

  /** Resolves to the volume's directory. With `source`, the volume is a clone of that one. */
  async createVolume({ volume, namespace, claim }, source) {
    const names = { 'pv.metadata.name': volume, 'pvc.metadata.namespace': namespace, 'pvc.metadata.name': claim };
    const directory = this.parameters.subDir?.replace(/\$\{(.+?)\}/g, (_, name) => names[name]) ?? volume;
    // The share is mounted just as a volume is, so it gets mountPermissions too.
    const share = await this.publish(this.controller, '');
    await this.guest.sh(`umask 022; mkdir -p ${share.path}/${directory}`);
    await this.setPermissions(`${share.path}/${directory}`);
    await this.unpublish(share);
    if (source) {
      const mounts = [await this.mount(this.controller, ''), await this.mount(this.controller, '')];
      await this.guest.sh(`cp -a ${mounts[0].path}/${source}/. ${mounts[1].path}/${directory}`);
      for (const mount of mounts) await this.unpublish(mount);
    }
    return directory;
  }

  async publish(node, directory, fsGroup) {
    const mount = await this.mount(node, directory);
    await this.setPermissions(mount.path);
    if (fsGroup) await (await this.guest.process()).py(`${APPLY_FS_GROUP}\n  hand_over('${mount.path}', ${fsGroup})`);
    return mount;
  }

  unpublish({ path }) {
    return this.guest.sh(`umount ${path}`);
  }

  /** The driver has only the volume's id by now, so it mounts without the class's options. */
  async deleteVolume(directory) {
    const share = await this.mount(this.controller, '', []);
    const scripts = {
      delete: `rm -r ${directory}; [[ ${directory} != */* ]] || rmdir -p --ignore-fail-on-non-empty $(dirname ${directory})`,
      archive: `mkdir -p $(dirname archived-${directory}); mv -T ${directory} archived-${directory}; [ ! -e ${directory} ]`,
    };
    await this.guest.sh(`cd ${share.path}; ${scripts[this.parameters.onDelete]}`);
    await this.unpublish(share);
  }

  mount(node, directory, options = this.mountOptions) {
    const { server, share } = this.parameters;
    return node(`${server}:${share.replace(/\/$/, '')}/${directory}`, options);
  }

  async setPermissions(path) {
    const { mountPermissions } = this.parameters;
    if (mountPermissions) await (await this.guest.process()).py(`os.chmod('${path}', 0o${mountPermissions})`);
  }
}
