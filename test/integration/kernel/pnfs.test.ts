import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { scopeToBlock } from '../../support/block-scope.ts';
import { startServices, startUp } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, EVERY_KERNEL, Guest, TOOLS } from '../../support/guest.ts';
import { expectParallelIo, expectStriped, MiB } from '../../support/traffic.ts';

describe.each(EVERY_KERNEL)('Linux %s', (kernel) => {
  let guest;
  scopeToBlock();
  beforeAll(async () => {
    guest = await Guest.boot(kernel);
    await guest.stopPeriodicWriteback();
  });

  describe.each([
    ['weft up', startUp],
    ...(CHOSEN_KERNELS.includes(kernel) ? [['separate services on etcd', startServices]] : []),
  ])('%s', (_, start) => {
    let cluster;
    let mount;
    scopeToBlock();
    beforeAll(async () => {
      cluster = await start({ host: await bridgeAddress() });
      mount = await guest.mount(cluster);
    });

    test('a mount with default options gets NFSv4.2, file layouts and 1 MiB transfers', async () => {
      const { options, layoutDriver } = await mount.stats();
      expect(options).toEqual(expect.arrayContaining(['vers=4.2', 'sec=sys', `rsize=${MiB}`, `wsize=${MiB}`]));
      expect(layoutDriver).toBe('LAYOUT_NFSV4_1_FILES');
    });

    test('100 MiB bypass the mds, and every data server takes a share', async () => {
      await expectParallelIo(cluster, mount, 100 * MiB);
    });

    test.each(['4.1', '4.2'])('two clients with vers=%s see the same files', async (version) => {
      const first = await guest.mount(cluster, `vers=${version}`);
      const second = await guest.mountAsSecondClient(cluster, `vers=${version}`);
      await expectStriped(cluster, 'writtenBytes', 20_000_001, async () => {
        expect(await guest.sh(`'${TOOLS}/coherence' ${first.path} ${second.path}`)).toBe('8 passed, 0 failed');
      });
    });

    test.each(['4.1', '4.2'])('with vers=%s the kernel answers a recall and returns its layout', async (version) => {
      const holder = await guest.mount(cluster, `vers=${version}`);
      const path = `/recalled-${version}`;
      const app = await holder.process();
      await app.py(`fd = os.open('.${path}', os.O_CREAT | os.O_RDWR); data = noise(${24 * MiB})`);
      const append = (sync) =>
        expectStriped(cluster, 'writtenBytes', 24 * MiB, () => app.py(`os.write(fd, data); os.${sync}(fd)`));
      const expectRecall = async (answer, outcome) => {
        const client = `Linux NFSv${version} client-100`;
        expect(await cluster.json('recall', path)).toEqual({ path, layouts: [{ client, answer, outcome }] });
      };

      // Linux returns a layout only while it needs it, as for the LAYOUTCOMMIT that fdatasync leaves owing.
      await append('fdatasync');
      const before = (await holder.stats()).calls.LAYOUTRETURN;
      await expectRecall('OK', 'returned');
      await eventually(async () => expect((await holder.stats()).calls.LAYOUTRETURN).toBe(before + 1));

      // The open file goes on with a new layout. That one is idle when it is recalled, so Linux just forgets it.
      expect((await holder.callsDuring(() => append('fsync'))).LAYOUTGET).toBe(1);
      await expectRecall('NOMATCHING_LAYOUT', 'forgotten');
      expect(await app.py(`forget('.${path}'); read('.${path}') == data + data`)).toBe(true);
    });
  });
});
