import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { ALICE, BOB } from '../../support/guest-process.ts';
import { NetworkCluster } from '../../support/network-cluster.ts';
import { copiedBytes, MiB, mount42, newFile } from '../protocol/offloads.ts';

const LARGE = 200 * MiB;
const NETWORK_BYTES = `sum(int(read(f'/sys/class/net/eth0/statistics/{way}_bytes')) for way in ('rx', 'tx'))`;

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  /** On ext4, which shares no blocks, with links that can be slowed. */
  let first;
  /** On XFS. It may copy from the first, and the first from nobody. */
  let second;
  let mounts;
  let app;

  beforeAll(async () => {
    const [ext4, xfs] = [await mountDisk({ type: 'ext4', sizeMiB: 2048 }), await mountDisk({ sizeMiB: 2048 })];
    [guest, first, second] = await Promise.all([
      Guest.boot(kernel),
      NetworkCluster.start({
        folderOf: async (name) => `${ext4.path}/${name}`,
        flags: { mds: ['--any-port', '--lease', 20] },
      }),
      startUp({ host: await bridgeAddress(), data: xfs.path, flags: ['--copy-peer', '192.0.2.0/24', '--lease', 20] }),
    ]);
    // The emulated machine is slow to write.
    const client = await mount42(first.named('mds-1'));
    for (const [name, bytes] of Object.entries({ large: LARGE, medium: 64 * MiB }))
      await (await newFile(client, bytes, name)).close();
    await client.close();
    mounts = { first: await guest.mount(first.named('mds-1')), second: await guest.mount(second) };
    app = await guest.process(ALICE);
    await app.py(`os.environ.update(A='${mounts.first.path}', B='${mounts.second.path}')`);
  });

  async function expectOffloaded(mount, script) {
    const before = await app.py(NETWORK_BYTES);
    const calls = await mount.callsDuring(() => app.sh(script));
    expect((await app.py(NETWORK_BYTES)) - before).toBeLessThan(MiB);
    expect(calls).toMatchObject({ READ: 0, WRITE: 0 });
    return calls;
  }

  const limit = (mbit) => Promise.all(first.all('ds').map(({ machine }) => machine.limit(mbit)));
  const running = async (cluster) => JSON.parse((await cluster.weft('copies', '--json')).stdout).copies;
  const mdsTraffic = async (cluster) => (await cluster.status()).mds[0].traffic;

  test('cp inside a cluster and between two is done by the data servers', async () => {
    const before = await mdsTraffic(first);
    expect(await expectOffloaded(mounts.first, 'cp $A/large $A/copy')).toMatchObject({ CLONE: 1, COPY: 1 });
    await eventually(async () => expect(await copiedBytes(first)).toEqual({ own: LARGE, peers: 0, remote: 0 }));
    expect(await expectOffloaded(mounts.second, 'cp $A/copy $B/large')).toMatchObject({ COPY: 1 });
    await eventually(async () => expect(await copiedBytes(second)).toEqual({ own: 0, peers: 0, remote: LARGE }));
    await app.sh('cmp $A/large $A/copy && cmp $A/large $B/large && rm $A/copy');
    expect([await mdsTraffic(first), await mdsTraffic(second)]).toEqual([before, { readBytes: 0, writtenBytes: 0 }]);
  });

  test('cp --reflink=always shares blocks on XFS, and is refused on ext4', async () => {
    await app.py(`write(os.environ['B'] + '/original', noise(${9 * MiB + 1}))`);
    expect(await expectOffloaded(mounts.second, 'cp --reflink=always $B/original $B/clone')).toMatchObject({
      CLONE: 1,
      COPY: 0,
    });
    await app.sh('echo more >> $B/original && cmp -n 9437185 $B/original $B/clone');
    expect(await app.sh('stat -c %s $B/clone')).toBe(`${9 * MiB + 1}`);
    await expect(app.sh('cp --reflink=always $A/large $A/clone')).rejects.toThrow('Operation not supported');
  });

  test('when the destination may not connect to the source, Linux copies by itself', async () => {
    await app.py(`write(os.environ['B'] + '/small', noise(${5 * MiB}))`);
    const calls = await mounts.first.callsDuring(() => app.sh('cp $B/small $A/small && cmp $B/small $A/small'));
    expect([calls.COPY > 0, calls.WRITE > 0, (await copiedBytes(first)).remote]).toEqual([true, true, 0]);
    expect(first.named('mds-1').process.stderr).toContain('outside --copy-peer');
  });

  test('fallocate reserves and punches, SEEK_HOLE finds the holes, and cp keeps those of 1 TiB', async () => {
    const calls = await mounts.first.callsDuring(async () => {
      expect(await app.sh('fallocate -l 9M $A/reserved && stat -c "%s %b" $A/reserved')).toBe(`${9 * MiB} ${9 * 2048}`);
      await app.py(`os.chdir(os.environ['A']); write('holes', noise(${10 * MiB})); fd = os.open('holes', os.O_RDWR)`);
      expect(await app.sh('fallocate -p -o 3M -l 6M holes && stat -c "%s %b" holes')).toBe(`${10 * MiB} ${4 * 2048}`);
      expect(await app.py(`[os.lseek(fd, 0, os.SEEK_HOLE), os.lseek(fd, 3 * MiB, os.SEEK_DATA)]`)).toEqual([
        3 * MiB,
        9 * MiB,
      ]);
    });
    expect(calls).toMatchObject({ ALLOCATE: 1, DEALLOCATE: 1, SEEK: 2 });
    expect(await app.py(`read('holes') == noise(3 * MiB) + bytes(6 * MiB) + noise(10 * MiB)[9 * MiB:]`)).toBe(true);

    await app.py(`os.pwrite(fd, noise(4096), 2 ** 39); os.ftruncate(fd, 2 ** 40)`);
    expect(await app.errno('os.lseek(fd, 2 ** 39 + 4096, os.SEEK_DATA)')).toBe('ENXIO');
    await app.py('os.close(fd)');
    for (const target of ['$A/vast', '$B/vast']) {
      expect(await app.sh(`cp holes ${target} && stat -c "%s %b" ${target}`)).toBe(`${2 ** 40} ${4 * 2048 + 8}`);
      await app.sh(`cmp -n 11M holes ${target} && cmp -n 8K -i 512G holes ${target}`);
    }
  });

  test('setfattr and rsync -aX work, and the umask is applied', async () => {
    const bob = await mounts.first.process(BOB);
    const calls = await mounts.first.callsDuring(() =>
      app.sh(`cd $A; umask 022; mkdir tree; echo > tree/file; umask 077; echo > tree/private
        setfattr -n user.colour -v red tree/file tree; setfattr -n user.gone -v x tree/file; setfattr -x user.gone tree/file
        python3 -IS -c 'import os; os.setxattr("tree/file", "user.large", bytes(65536))'
        rsync -aX tree $B/`),
    );
    expect(calls).toMatchObject({ SETXATTR: 4, REMOVEXATTR: 1 });
    const other = await (await guest.mountAsSecondClient(second)).process(ALICE, 'tree');
    const shown = `[{name: len(os.getxattr(path, name)) for name in os.listxattr(path) if name.startswith('user.')} for path in ('.', 'file')]`;
    expect(await other.py(shown)).toEqual([{ 'user.colour': 3 }, { 'user.colour': 3, 'user.large': 65_536 }]);
    expect(await other.sh('getfattr --only-values -n user.colour file; stat -c " %a" file private')).toBe(
      'red 644\n 600',
    );
    expect(await bob.errno(`os.setxattr('tree/file', 'user.colour', b'blue')`)).toBe('EACCES');
    expect(await bob.errno(`os.getxattr('tree/file', 'user.gone')`)).toBe('ENODATA');
  });

  test('Ctrl-C stops the work on the servers', async () => {
    await limit(16);
    await app.py(
      `cp = subprocess.Popen(['cp', os.environ['A'] + '/large', os.environ['B'] + '/stopped'], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))`,
    );
    await eventually(async () => (await running(second)).length > 0, { timeoutMs: 60_000 });
    const cancellations = async () => (await mounts.second.stats()).calls.OFFLOAD_CANCEL;
    const before = await cancellations();
    expect(await app.py('cp.send_signal(signal.SIGINT); cp.wait()')).toBe(-2);
    await eventually(async () => (await running(second)).length === 0, { timeoutMs: 60_000 });
    await limit(10_000);
    expect(Number(await app.sh('stat --cached=never -c %s $B/stopped'))).toBeLessThan(LARGE / 2);
    await eventually(async () => (await cancellations()) === before + 1);
  });

  test.each([
    ['a data server of the destination', () => second.kill('ds-1')],
    ['the whole destination', () => second.restart()],
    [
      "the source's metadata server",
      () =>
        first
          .named('mds-1')
          .process.kill()
          .then(() => first.named('mds-1').spawn()),
    ],
  ])('cp ends with a correct file when %s restarts', async (_, restart) => {
    await app.sh('rm -f $B/medium');
    await limit(8);
    const copying = app.sh('cp $A/medium $B/medium');
    await eventually(async () => (await running(second)).length > 0, { timeoutMs: 60_000 });
    await restart();
    await limit(10_000);
    await copying;
    await app.sh('cmp $A/medium $B/medium');
  });
});
