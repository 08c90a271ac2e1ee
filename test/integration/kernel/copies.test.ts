import { expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startServices } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { MiB } from '../../support/traffic.ts';
import { addDataServer, untilStatus } from '../protocol/copies.ts';

const BLOCK = 2 * MiB;
const NEW_FILE = 12 * MiB;

test.each(CHOSEN_KERNELS)(
  'Linux %s writes on while a data server dies, is replaced and the slots move',
  async (kernel) => {
    const guest = await Guest.boot(kernel);
    const controlFlags = ['--replicas', 2, '--repair-after', 5, '--slots', 12, '--stripe-unit', '1M'];
    const cluster = await startServices({ host: await bridgeAddress(), dataServers: 3, controlFlags });
    const mount = await guest.mount(cluster);
    const [writer, bystander] = [await mount.process(), await mount.process()];

    await writer.py(`fd = os.open('file', os.O_CREAT | os.O_RDWR)`);
    const writing = writer.py(`
    blocks = 0
    while not os.path.exists('/tmp/enough'):
        os.write(fd, noise(${BLOCK}, blocks)); os.fsync(fd); blocks += 1
    blocks`);
    const size = () => bystander.py(`os.stat('file').st_size`);
    const fileGrows = async () => {
      const before = await size();
      await eventually(async () => (await size()) >= before + 2 * BLOCK, { timeoutMs: 60_000 });
    };
    const written = async () => {
      const { mds, dataServers } = await cluster.status();
      return [mds[0], ...dataServers.filter(({ state }) => state === 'up')].map(({ traffic }) => traffic.writtenBytes);
    };
    await eventually(async () => (await written()).slice(1).every((bytes) => bytes > 0), { timeoutMs: 60_000 });

    await cluster.kill('ds-1');
    await fileGrows();
    addDataServer(cluster, 'ds-4');
    await untilStatus(cluster, {
      health: 'ok',
      dataServers: [{ copies: 0 }, ...Array(3).fill({ slots: 4, copies: 8 })],
    });
    await fileGrows();
    await guest.sh('touch /tmp/enough');
    const blocks = await writing;
    await writer.py('os.close(fd)');

    const before = await written();
    await writer.py(`write('new', noise(${NEW_FILE}))`);
    await eventually(async () =>
      (await written()).slice(1).every((bytes, index) => bytes - before[index + 1] >= NEW_FILE / 3),
    );
    expect((await written())[0]).toBe(before[0]);

    await cluster.kill('ds-2');
    const reader = await (await guest.mountAsSecondClient(cluster)).process();
    expect(
      await reader.py(
        `all(f.read(${BLOCK}) == noise(${BLOCK}, n) for f in [open('file', 'rb')] for n in range(${blocks}))`,
      ),
    ).toBe(true);
    expect(await reader.py(`os.stat('file').st_size`)).toBe(blocks * BLOCK);
    expect(await reader.py(`read('new') == noise(${NEW_FILE})`)).toBe(true);
  },
);
