import { expect, test } from 'vitest';
import { REPOSITORY } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { NetworkCluster } from '../../support/network-cluster.ts';
import { MiB } from '../../support/traffic.ts';

const BLOCK = MiB;
const NEW_FILE = 12 * MiB;

test.each(CHOSEN_KERNELS)('Linux %s writes on while data servers die, join and go silent', async (kernel) => {
  const guest = await Guest.boot(kernel);
  const control = ['--replicas', 2, '--repair-after', 5, '--slots', 12, '--stripe-unit', '1M'];
  const cluster = await NetworkCluster.start({ counts: { ds: 3 }, flags: { control } });
  const mount = await guest.mount(cluster.named('mds-1'));
  const [writer, bystander] = [await mount.process(), await mount.process()];
  const blocksOf = {};

  const written = async () => {
    const { mds, dataServers } = await cluster.status();
    const direct = dataServers.filter(({ state }) => state === 'up').map(({ traffic }) => traffic.writtenBytes);
    return { throughMds: mds[0].traffic.writtenBytes, direct };
  };
  const untilEachServerTakes = (bytes, before) =>
    eventually(async () => (await written()).direct.every((count, index) => count - before.direct[index] >= bytes));
  const untilPlacedOn = (servers) =>
    cluster.until(
      ({ health, dataServers }) =>
        health === 'ok' &&
        dataServers.filter(({ slots, copies }) => slots === 12 / servers && copies === 24 / servers).length === servers,
    );

  /** A new file each time, because Linux keeps one that has met a lost server at the mds. */
  async function writeDuring(name, event) {
    const before = await written();
    await writer.py(`fd = os.open('${name}', os.O_CREAT | os.O_RDWR)`);
    const writing = writer.py(`
      blocks = 0
      while not os.path.exists('/tmp/enough-${name}'):
          os.write(fd, noise(${BLOCK}, blocks)); os.fsync(fd); blocks += 1; time.sleep(0.1)
      os.close(fd)
      blocks`);
    await untilEachServerTakes(BLOCK, before);
    await event();
    const size = () => bystander.py(`os.stat('${name}').st_size`);
    const goal = (await size()) + 4 * BLOCK;
    await eventually(async () => (await size()) >= goal, { timeoutMs: 60_000 });
    await guest.sh(`touch /tmp/enough-${name}`);
    blocksOf[name] = await writing;
  }

  async function expectNewFileAtDataServers(name) {
    // The counters lag, so they are taken once they have all that was written before.
    let before = await written();
    await eventually(
      async () => {
        const earlier = before;
        before = await written();
        expect(before).toEqual(earlier);
      },
      { intervalMs: 500 },
    );
    blocksOf[name] = NEW_FILE / BLOCK;
    await writer.py(`write('${name}', b''.join(noise(${BLOCK}, n) for n in range(${blocksOf[name]})))`);
    await untilEachServerTakes(NEW_FILE / before.direct.length, before);
    expect((await written()).throughMds).toBe(before.throughMds);
  }

  await writeDuring('death', async () => {
    await cluster.named('ds-1').process.kill();
    await untilPlacedOn(2);
  });
  await expectNewFileAtDataServers('after-death');

  await writeDuring('rebalance', async () => {
    (await cluster.prepare('ds')).spawn();
    await untilPlacedOn(3);
  });
  await expectNewFileAtDataServers('after-rebalance');

  // Without these rules, the writer would wait for six minutes.
  await guest.sh(`nft -f '${REPOSITORY}/docs/client.nft'`);
  await writeDuring('silence', () => cluster.named('ds-2').machine.silence());

  const reader = await (await guest.mountAsSecondClient(cluster.named('mds-1'))).process();
  for (const [name, blocks] of Object.entries(blocksOf)) {
    const isIntact = `read('${name}') == b''.join(noise(${BLOCK}, n) for n in range(${blocks}))`;
    expect(await reader.py(isIntact), name).toBe(true);
  }
});
