import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startServices, startUp } from '../../support/cluster.ts';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { expectParallelIo, expectStriped, MiB } from '../../support/traffic.ts';

const OPEN_FILE_SIZE = 24 * MiB + 321;

/** The rival reads files that are delegated to the idle holder, so it waits for the holder's next renewal. */
const flags = ['--lease', 20];

const CRASHES = {
  async 'kill -9 of weft up'(host) {
    const cluster = await startUp({ host, flags });
    return { cluster, crash: () => cluster.kill() };
  },
  async 'kill -9 of the separate services and etcd'(host) {
    const cluster = await startServices({ host, flags });
    return { cluster, crash: () => cluster.kill().then(() => cluster.etcd.restart()) };
  },
  async 'a power cut'(host) {
    const disk = await mountDisk({ type: 'xfs' });
    const cluster = await startUp({ host, flags, data: disk.path });
    return { cluster, crash: () => cluster.kill().then(() => disk.cutPower()) };
  },
};

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  beforeAll(async () => {
    guest = await Guest.boot(kernel);
    await guest.stopPeriodicWriteback();
  });

  test.each(Object.keys(CRASHES))('a mounted client carries on after %s', async (name) => {
    const { cluster, crash } = await CRASHES[name](await bridgeAddress());
    const mount = await guest.mount(cluster);
    const holder = await mount.process();

    await holder.py(`
      write('closed', noise(${9 * MiB}, 1)); write('cut', noise(${9 * MiB}, 2)); write('removed', b'gone')
      orphan = os.open('orphan', os.O_CREAT | os.O_RDWR); os.write(orphan, b'nameless'); os.fsync(orphan)
      fd = os.open('open', os.O_CREAT | os.O_RDWR); fcntl.lockf(fd, fcntl.LOCK_EX)
      data = noise(${OPEN_FILE_SIZE})`);
    const calls = await mount.callsDuring(async () => {
      await expectStriped(cluster, 'writtenBytes', OPEN_FILE_SIZE, () =>
        holder.py('os.write(fd, data); os.fdatasync(fd)'),
      );
      await holder.py(`
        os.truncate('cut', 100); os.unlink('removed'); os.unlink('orphan')
        os.mkdir('folder'); os.symlink('target', 'folder/soft'); os.link('closed', 'folder/hard')
        os.rename('closed', 'renamed')`);
    });
    expect(calls.LAYOUTCOMMIT).toBe(0);

    await crash();
    await cluster.start();

    // The holder has been idle, so what the second client sees comes from the servers' disks.
    const rival = await (await guest.mountAsSecondClient(cluster)).process();
    expect(await rival.py(`os.stat('open').st_size`)).toBe(OPEN_FILE_SIZE);
    expect(await rival.sh('find * | sort | xargs')).toBe('cut folder folder/hard folder/soft open renamed');
    expect(await rival.py(`read('renamed') == noise(${9 * MiB}, 1), read('cut') == noise(100, 2)`)).toEqual([
      true,
      true,
    ]);

    // The rival asks first, and must not win merely because the holder has yet to notice the restart.
    const lock = 'fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)';
    const rivalLock = rival.errno(`fd = os.open('open', os.O_RDWR); ${lock}`);
    await holder.py(`os.statvfs('.')`);
    expect(await rivalLock).toBe('EAGAIN');
    await eventually(async () => expect((await cluster.status()).mds[0]).toMatchObject({ inGrace: false, locks: 1 }));
    expect(await rival.errno(lock)).toBe('EAGAIN');
    expect(await rival.py(`os.pread(fd, ${2 * OPEN_FILE_SIZE}, 0) == noise(${OPEN_FILE_SIZE})`)).toBe(true);

    await holder.py('os.posix_fadvise(orphan, 0, 0, os.POSIX_FADV_DONTNEED)');
    expect(await holder.py('os.pread(orphan, 100, 0).decode()')).toBe('nameless');
    await holder.py(`os.write(fd, b'more'); fcntl.lockf(fd, fcntl.LOCK_UN)`);
    expect(await rival.errno(lock)).toBe('OK');
    expect(await rival.py(`os.pread(fd, 100, ${OPEN_FILE_SIZE}).decode()`)).toBe('more');

    await expectParallelIo(cluster, mount, 24 * MiB);
  });
});
