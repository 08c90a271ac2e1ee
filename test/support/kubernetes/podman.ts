import { realpathSync } from 'node:fs';
import { cp, mkdir, symlink, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { REPOSITORY } from '../cluster.ts';
import { output } from '../process.ts';
import { Scope, temporaryFolder } from '../scope.ts';

const BASE = 'weft-test-base';

/** podman's own limits are more than a container that hosts these tests may grant. */
const CONTAINERS_CONF = `
[containers]
default_ulimits = ["nofile=20000:20000", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
`;

/** podman with a store of its own, which goes away with the current scope. It pulls nothing. */
export class Podman {
  private constructor(readonly command: readonly string[]) {}

  static async start(): Promise<Podman> {
    const folder = await temporaryFolder();
    await writeFile(join(folder, 'containers.conf'), CONTAINERS_CONF);
    // A mount of its own, so that one umount takes away whatever podman has mounted below it.
    await output(['mount', '--bind', folder, folder]);
    const places = ['root', 'runroot', 'tmpdir'].map((place) => `--${place}=${folder}/${place}`);
    const podman = new Podman(['env', `CONTAINERS_CONF=${folder}/containers.conf`, 'podman', ...places]);
    Scope.current.defer(() =>
      Scope.around(async () => {
        await podman.output('rm', '--all', '--force', '--time=0');
        await output(['umount', '--lazy', folder]);
      }),
    );
    return podman;
  }

  output(...args: string[]): Promise<string> {
    return output([...this.command, ...args]);
  }

  /** Builds the Dockerfile on a base of this machine's Node, busybox and Kerberos library. */
  async buildWeft(image: string): Promise<void> {
    const npm = join(await locate('npm'), '../..');
    await this.importPrograms(BASE, ['node', 'busybox'], async (root) => {
      await cp(npm, join(root, 'usr/lib/npm'), { recursive: true });
      const kerberos = /\/\S+\/libgssapi_krb5\.so\.2/.exec(await output(['/sbin/ldconfig', '-p']))?.[0];
      if (!kerberos) throw new Error('this machine lacks libgssapi-krb5-2');
      await copyInto(root, [kerberos, ...librariesIn(await output(['ldd', kerberos]))]);
      await symlink('../lib/npm/bin/npm-cli.js', join(root, 'usr/bin/npm'));
    });
    const setting = async (name: string): Promise<string> => (await output(['npm', 'config', 'get', name])).trim();
    const npmrc = join(await temporaryFolder(), 'npmrc');
    await writeFile(npmrc, `offline=true\ncache=/npm-cache\nregistry=${await setting('registry')}\n`);
    const offline = [`--secret=id=npmrc,src=${npmrc}`, `--volume=${await setting('cache')}:/npm-cache`];
    const flags = ['--pull-never', '--network=host', '--dns=none', `--build-arg=BASE=${BASE}`, `--tag=${image}`];
    await this.output('build', ...flags, ...offline, REPOSITORY);
  }

  /** Makes an image of some of this machine's programs and their libraries. */
  importPrograms(image: string, programs: string[], complete?: (root: string) => Promise<void>): Promise<void> {
    return Scope.around(async () => {
      const root = await temporaryFolder();
      for (const folder of ['usr/bin', 'etc', 'tmp', 'root']) await mkdir(join(root, folder), { recursive: true });
      await symlink('usr/bin', join(root, 'bin'));
      await writeFile(join(root, 'etc/nsswitch.conf'), 'hosts: files\n');
      for (const program of programs) {
        const path = await locate(program);
        await cp(path, join(root, 'usr/bin', program));
        // Native modules need these three, which a glibc may keep apart without Node using them.
        const linked = await output(['sh', '-c', 'ldd "$0" || true', path]);
        const libc = /\/\S+\/libc\.so\.6/.exec(linked)?.[0];
        const apart = libc
          ? ['libdl.so.2', 'libpthread.so.0', 'librt.so.1'].map((name) => join(dirname(libc), name))
          : [];
        await copyInto(root, [...librariesIn(linked), ...apart]);
      }
      if (programs.includes('busybox'))
        await output(['chroot', root, '/usr/bin/busybox', '--install', '-s', '/usr/bin']);
      await complete?.(root);
      const importing = [...this.command, 'import', '--quiet', '--change=ENV PATH=/usr/bin', '-', image];
      await output(['bash', '-o', 'pipefail', '-c', 'chmod 755 "$0" && tar -C "$0" -c . | "$@"', root, ...importing]);
    });
  }
}

function librariesIn(lddOutput: string): string[] {
  return lddOutput.match(/(?<=\s)\/\S+/g) ?? [];
}

async function copyInto(root: string, paths: readonly string[]): Promise<void> {
  for (const path of paths) await cp(path, join(root, path), { dereference: true });
}

async function locate(program: string): Promise<string> {
  return realpathSync((await output(['sh', '-c', 'command -v "$0"', program])).trim());
}
