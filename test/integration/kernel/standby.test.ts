import { rm } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { startReplicated } from '../../support/standbys.ts';
import { MiB } from '../../support/traffic.ts';

const BLOCK = 2 * MiB;
const NEW_FILE = 16 * MiB;

test.each(CHOSEN_KERNELS)('Linux %s, mounted through a standby, outlives the active server', async (kernel) => {
  const guest = await Guest.boot(kernel);
  const { first, addStandby } = await startReplicated({ host: await bridgeAddress() });
  const standby = await addStandby(await bridgeAddress());
  const mount = await guest.mount(standby);
  const [writer, bystander] = [await mount.process(), await mount.process()];

  const lock = 'fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)';
  await writer.py(`fd = os.open('file', os.O_CREAT | os.O_RDWR); ${lock}`);
  const writing = writer.py(`
    blocks = 0
    while not os.path.exists('/tmp/enough'):
        os.write(fd, noise(${BLOCK}, blocks)); os.fsync(fd); blocks += 1
    blocks`);
  const written = async (server) =>
    Object.values((await server.describe()).dataServers).map(({ traffic }) => Number(traffic.writtenBytes));
  const grows = async (server, bytes) => {
    const before = await written(server);
    return () =>
      eventually(async () => (await written(server)).every((count, index) => count >= before[index] + bytes), {
        timeoutMs: 60_000,
      });
  };
  await (await grows(first, BLOCK))();

  await first.process.kill();
  await rm(first.data, { recursive: true });
  await standby.becomes('active');
  const size = () => bystander.py(`os.stat('file').st_size`);
  const sizeAtTakeOver = await size();
  await eventually(async () => (await size()) >= sizeAtTakeOver + 2 * BLOCK, { timeoutMs: 60_000 });
  await guest.sh('touch /tmp/enough');
  const blocks = await writing;

  const rival = await (await guest.mountAsSecondClient(standby)).process();
  expect(await rival.py(`read('file') == b''.join(noise(${BLOCK}, n) for n in range(${blocks}))`)).toBe(true);
  expect(await rival.errno(`fd = os.open('file', os.O_RDWR); ${lock}`)).toBe('EAGAIN');
  await writer.py('fcntl.lockf(fd, fcntl.LOCK_UN); os.close(fd)');
  expect(await rival.errno(lock)).toBe('OK');

  const throughMds = async () => Number((await standby.describe()).activity.traffic.writtenBytes);
  const [before, untilStriped] = [await throughMds(), await grows(standby, NEW_FILE / 2)];
  await writer.py(`write('new', noise(${NEW_FILE}))`);
  await untilStriped();
  expect(await throughMds()).toBe(before);
  expect(await rival.py(`read('new') == noise(${NEW_FILE})`)).toBe(true);
});

test.each(CHOSEN_KERNELS)(
  'Linux %s keeps its lock when the active server and a data server die together',
  async (kernel) => {
    const guest = await Guest.boot(kernel);
    const { cluster, first, addStandby } = await startReplicated({
      host: await bridgeAddress(),
      flags: ['--lease', 15],
      controlFlags: ['--replicas', 2],
    });
    const standby = await addStandby(await bridgeAddress());
    const app = await (await guest.mount(standby)).process();
    const lock = 'fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)';
    await app.py(
      `fd = os.open('file', os.O_CREAT | os.O_RDWR); ${lock}; os.write(fd, noise(${NEW_FILE})); os.fsync(fd)`,
    );
    await eventually(async () => (await cluster.status()).dataServers.every(({ traffic }) => traffic.writtenBytes > 0));

    await Promise.all([first.process.kill(), cluster.kill('ds-1')]);
    await app.py(`os.write(fd, b'more'); os.fsync(fd)`);

    const rival = await (await guest.mountAsSecondClient(standby)).process();
    expect(await rival.py(`read('file') == noise(${NEW_FILE}) + b'more'`)).toBe(true);
    expect(await rival.errno(`fd = os.open('file', os.O_RDWR); ${lock}`)).toBe('EAGAIN');
  },
);
