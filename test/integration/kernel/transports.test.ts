import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  beforeAll(async () => {
    guest = await Guest.boot(kernel);
  });

  /** How many connections the guest has to the mds, and to each data server. */
  async function connectionsTo(cluster) {
    const peers = await guest.sh(`ss -Htn state established dst '[${cluster.host}]'`);
    const ports = [cluster.port, ...(await cluster.status()).dataServers.map(({ port }) => port)];
    return ports.map((port) => peers.split(/\s+/).filter((word) => word.endsWith(`:${port}`)).length);
  }

  test('with nconnect, one session spreads over several connections to every server', async () => {
    const cluster = await startUp({ host: await bridgeAddress() });
    const mount = await guest.mount(cluster, 'nconnect=4');
    await expectParallelIo(cluster, mount, 48 * MiB);
    await (await mount.process()).py(`for n in range(20): write(f'file-{n}', b'x')`);

    expect(await connectionsTo(cluster)).toEqual([4, 4, 4, 4]);
    const { callsByConnection } = await mount.stats();
    expect(callsByConnection).toHaveLength(4);
    expect(Math.min(...callsByConnection)).toBeGreaterThan(1);
    expect((await cluster.status()).mds[0].clients).toBe(1);
  });

  test('an IPv6 mount uses IPv6 data servers', async () => {
    const cluster = await startUp({ host: await bridgeAddress('IPv6') });
    const mount = await guest.mount(cluster);
    await expectParallelIo(cluster, mount, 24 * MiB);

    expect((await mount.stats()).options).toContain('proto=tcp6');
    expect(await connectionsTo(cluster)).toEqual([1, 1, 1, 1]);
  });
});
