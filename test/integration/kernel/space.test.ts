import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  beforeAll(async () => {
    guest = await Guest.boot(kernel);
  });

  /** The metadata and all three data servers share one small disk. */
  async function startOn(diskOptions) {
    const disk = await mountDisk(diskOptions);
    const cluster = await startUp({ host: await bridgeAddress(), data: disk.path });
    const mount = await guest.mount(cluster);
    const app = await mount.process();
    const df = async () => {
      const [totalBytes, freeBytes] = await app.py(
        `s = os.statvfs('.'); s.f_blocks * s.f_frsize, s.f_bavail * s.f_frsize`,
      );
      return { totalBytes, freeBytes };
    };
    return { disk, cluster, mount, app, df };
  }

  test('df shows the real disk once, and a removed file frees its space when it is closed', async () => {
    const { disk, app, df } = await startOn({ type: 'ext4', sizeMiB: 1024 });
    const empty = await disk.space();
    // Weft may keep a little back, so that a full disk still has room for metadata.
    const expectDfToMatchDisk = () =>
      eventually(async () => {
        const [shown, real] = [await df(), await disk.space()];
        expect(Math.abs(shown.totalBytes - real.totalBytes)).toBeLessThan(real.totalBytes / 20);
        expect(Math.abs(shown.freeBytes - real.freeBytes)).toBeLessThan(real.totalBytes / 20);
      });
    await expectDfToMatchDisk();

    await app.py(`write('file', noise(${128 * MiB})); fd = os.open('file', os.O_RDONLY); os.unlink('file')`);
    expect((await disk.space()).freeBytes).toBeLessThan(empty.freeBytes - 120 * MiB);
    await expectDfToMatchDisk();

    await app.py('os.close(fd)');
    await eventually(async () => expect((await disk.space()).freeBytes).toBeGreaterThan(empty.freeBytes - 8 * MiB));
    await expectDfToMatchDisk();
  });

  test.each([
    { type: 'ext4', sizeMiB: 160 },
    { type: 'xfs', sizeMiB: 300 },
  ])('a full $type disk gives ENOSPC, and removing a file makes room', async (diskOptions) => {
    const { disk, cluster, mount, app, df } = await startOn(diskOptions);
    const pids = await cluster.pids();
    await app.py(`chunk = noise(${4 * MiB}); write('kept', chunk)`);
    const room = (await disk.space()).freeBytes;

    await app.py(`fd = os.open('filler', os.O_CREAT | os.O_WRONLY); written = 0`);
    const fill = `while written <= ${room}: count = os.write(fd, chunk); os.fsync(fd); written += count`;
    expect(await app.errno(fill)).toBe('ENOSPC');
    expect(await app.errno('os.close(fd)')).toMatch(/^(OK|ENOSPC)$/);
    expect(await app.py('written')).toBeGreaterThan(room / 2);
    expect(await app.py(`forget('kept'); read('kept') == chunk`)).toBe(true);
    const acknowledged = `forget('filler'); read('filler')[:written] == chunk * (written // len(chunk))`;
    expect(await app.py(acknowledged)).toBe(true);

    await app.py(`os.unlink('filler')`);
    await eventually(async () => expect((await disk.space()).freeBytes).toBeGreaterThan(room / 2));
    await eventually(async () => expect((await df()).freeBytes).toBeGreaterThan(room / 2));
    await expectParallelIo(cluster, mount, 24 * MiB);
    expect(await cluster.pids()).toEqual(pids);
  });
});
