import { randomBytes } from 'node:crypto';
import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ANONYMOUS_STATEID, packAttributes } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { describe, expect, test } from 'vitest';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import {
  atDataServers,
  contentOf,
  createWithLayout,
  mount,
  patiently,
  readWith,
  startCluster,
  statusOf,
  UNIT,
  uniqueName,
} from './clients.ts';
import { addDataServer, expectEqualCopies, SLOTS, startReplicated, untilSettled, untilStatus } from './copies.ts';
import { Workload } from './workload.ts';

const foldersOf = ({ data }, count) => Array.from({ length: count }, (_, i) => join(data, `ds-${i + 1}`));
const synchronisedBytes = ({ dataServers }) => dataServers.reduce((sum, server) => sum + server.synchronisedBytes, 0);

async function store(client, data = randomBytes(2 * SLOTS * UNIT)) {
  const file = await createWithLayout(client);
  await file.write(0n, data);
  await file.close();
  return Object.assign(file, { data });
}

async function expectContent(client, { name, data }) {
  expect((await patiently(() => contentOf(client, name))).equals(data)).toBe(true);
}

describe('losing a data server', { timeout: 120_000 }, () => {
  test('clients carry on, and when it returns it is sent only what it missed', async () => {
    const cluster = await startReplicated();
    const client = await mount(cluster);
    const [large, truncated, removed] = [
      await store(client, randomBytes(24 << 20)),
      await store(client),
      await store(client),
    ];
    const workload = await Workload.start(cluster, 1);
    await workload.progress();

    await cluster.kill('ds-1');
    await workload.progress();
    await untilStatus(cluster, {
      health: 'degraded',
      degradedSlots: 4,
      dataServers: [{ state: 'down', copies: 0 }, {}, {}],
    });
    const added = await store(client);
    await client.mds.call(
      op.PUTFH(truncated),
      op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes({ size: 100n }) }),
    );
    truncated.data = truncated.data.subarray(0, 100);
    await client.remove(removed.name);

    await cluster.start();
    await workload.progress();
    await workload.stop();
    expect(synchronisedBytes(await cluster.status())).toBeLessThan(3 << 20);
    await expectEqualCopies(foldersOf(cluster, 3), 2);
    await cluster.kill('ds-2');
    for (const file of [large, truncated, added]) await expectContent(client, file);
  });

  test('its copies are made again elsewhere, and it may come back empty at another address', async () => {
    const cluster = await startReplicated({ repairAfter: 1 });
    const client = await mount(cluster);
    const file = await store(client);
    await cluster.kill('ds-1');
    await untilStatus(cluster, { health: 'ok', dataServers: [{ copies: 0 }, { copies: 6 }, { copies: 6 }] });
    await rm(join(cluster.data, 'ds-1'), { recursive: true });
    addDataServer(cluster, 'ds-1');
    await untilStatus(cluster, { health: 'ok', dataServers: Array(3).fill({ state: 'up', slots: 2, copies: 4 }) });
    await expectEqualCopies(foldersOf(cluster, 3), 2);
    await expectContent(client, file);
  });

  test('a removal that it missed reaches it from a primary that never knew the file', async () => {
    const cluster = await startReplicated({ dataServers: 2 });
    const client = await mount(cluster);
    const file = await store(client);
    await untilSettled(...foldersOf(cluster, 2));
    await cluster.kill('ds-1');
    await untilStatus(cluster, { dataServers: [{ copies: 0 }, { slots: 6 }] });
    await client.remove(file.name);
    await eventually(
      async () => (await readdir(join(cluster.data, 'ds-2/slots'), { recursive: true })).length === SLOTS,
    );
    addDataServer(cluster, 'ds-3');
    await untilStatus(cluster, { dataServers: [{}, {}, { slots: 2 }] });
    cluster.spawn('ds-1');
    await untilStatus(cluster, { health: 'ok' });
    await expectEqualCopies(foldersOf(cluster, 3), 2);
  });

  test('a copy that missed a write is never read: the data waits for the one that has it', async () => {
    const cluster = await startReplicated({ dataServers: 2 });
    const client = await mount(cluster);
    const stored = await store(client);
    await cluster.kill('ds-1');
    const file = await client.openFile(stored.name);
    stored.data = randomBytes(stored.data.length);
    await patiently(() => file.write(0n, stored.data, 'fileSync'));
    await file.close();
    await cluster.kill('ds-2');
    cluster.spawn('ds-1');
    await untilStatus(cluster, {
      health: 'unavailable',
      dataServers: [
        { state: 'up', slots: 0 },
        { state: 'down', slots: 6 },
      ],
    });
    expect(await statusOf(contentOf(client, stored.name))).toBe('DELAY');
    expect((await client.attributes(client.root, 'spaceFree')).spaceFree).toBeGreaterThan(0n);
    await cluster.start();
    await expectContent(client, stored);
    await expectEqualCopies(foldersOf(cluster, 2), 2);
  });

  test('a primary that was paused and deposed serves nothing when it wakes', async () => {
    const cluster = await startReplicated({ dataServers: 2 });
    const client = await mount(cluster);
    const file = await createWithLayout(client);
    await file.write(0n, randomBytes(2 * UNIT), 'fileSync');
    const old = { layout: file.layout, filehandle: file.filehandle };
    expect(await atDataServers(client, old, readWith(file.stateid))).toEqual(['OK', 'OK']);
    const pid = await cluster.pid('ds-1');
    process.kill(pid, 'SIGSTOP');
    await untilStatus(cluster, { dataServers: [{ slots: 0 }, { slots: 6, state: 'up' }] });
    // With control away, the slots are not handed back.
    await cluster.kill('control');
    await file.getLayout('readWrite');
    const late = atDataServers(client, old, readWith(file.stateid));
    process.kill(pid, 'SIGCONT');
    expect((await late).sort()).toEqual(['OK', expect.stringMatching(/^PNFS_(NO_LAYOUT|IO_HOLE)$/)]);
  });

  test('a follower whose disk refuses writes is dropped, and no write fails', async () => {
    const cluster = await startReplicated({ dataServers: 2 });
    const client = await mount(cluster);
    const file = await client.openFile(uniqueName(), { create: {} });
    const data = randomBytes(SLOTS * UNIT);
    // ds-1 leads the even slots, and ds-2 follows it in them.
    const folders = [0, 2, 4].map((slot) => join(cluster.data, 'ds-2/slots', String(slot)));
    for (const folder of folders) await rm(folder, { recursive: true });
    await file.write(0n, data, 'fileSync');
    await untilStatus(cluster, { health: 'degraded', dataServers: [{ copies: 6 }, { state: 'up', copies: 3 }] });
    expect((await file.read(0n, data.length)).equals(data)).toBe(true);
  });

  test('a power cut at one copy loses nothing committed, and changes the verifiers of the others', async () => {
    const cluster = await startReplicated({ dataServers: 1, replicas: 1 });
    const disk = await mountDisk();
    const second = addDataServer(cluster, 'ds-2', disk.path);
    await untilStatus(cluster, { dataServers: [{}, { state: 'up' }] });
    expect((await cluster.weft('replicas', 2)).code).toBe(0);
    await untilStatus(cluster, { health: 'ok', replicas: 2 });
    const client = await mount(cluster);
    const [committed, unstable] = [await store(client), await createWithLayout(client)];
    await unstable.write(0n, randomBytes(SLOTS * UNIT));
    await cluster.kill('control');
    await second.kill();
    await disk.cutPower();
    cluster.spawn('control');
    addDataServer(cluster, 'ds-2', disk.path);
    await untilStatus(cluster, { health: 'ok', dataServers: [{ copies: 6 }, { copies: 6 }] });
    await expect(unstable.commit()).rejects.toThrow('a server restarted');
    await expectEqualCopies([...foldersOf(cluster, 1), disk.path], 2);
    await cluster.kill('ds-1');
    await expectContent(client, committed);
  });
});

describe('growing and shrinking', { timeout: 120_000 }, () => {
  test('new servers take their share of old files, holes and all, and a drain empties one, under load', async () => {
    const cluster = await startReplicated({ dataServers: 1, replicas: 1 });
    const client = await mount(cluster);
    const old = await store(client);
    const sparse = await createWithLayout(client);
    await sparse.write(2n ** 40n, Buffer.from('far'));
    await sparse.commit();
    const workloads = [await Workload.start(cluster, 2), await Workload.start(cluster, 3)];

    for (const name of ['ds-2', 'ds-3']) addDataServer(cluster, name);
    await untilStatus(cluster, { health: 'ok', dataServers: Array(3).fill({ slots: 2, copies: 2 }) });
    for (const workload of workloads) await workload.progress();
    const { code, stdout } = await cluster.weft('drain', 'ds-1');
    expect([code, stdout]).toEqual([0, expect.stringMatching(/100%\nds-1 holds no data/)]);
    const status = await untilStatus(cluster, {
      health: 'ok',
      dataServers: [{ state: 'drained' }, { slots: 3 }, { slots: 3 }],
    });
    expect(synchronisedBytes(status)).toBeLessThan(8 << 20);

    await cluster.kill('ds-1');
    for (const workload of workloads) await workload.progress().then(() => workload.stop());
    await expectContent(client, old);
    await sparse.getLayout('read');
    expect(String(await sparse.read(2n ** 40n, 100))).toBe('far');
    for (const { traffic } of (await cluster.status()).dataServers.slice(1))
      expect(traffic.readBytes).toBeGreaterThan(0);
  });

  test('moves survive restarts of every party', async () => {
    const cluster = await startReplicated();
    const file = await store(await mount(cluster), randomBytes(24 << 20));
    expect((await cluster.weft('drain', 'ds-3', '--detach')).code).toBe(0);
    for (const name of ['ds-1', 'control', 'mds', 'ds-3']) {
      await cluster.process(name).kill();
      const restarted = cluster.spawn(name);
      await eventually(() => /serving|listening/.test(restarted.stderr));
    }
    await untilStatus(cluster, { health: 'ok', dataServers: [{ copies: 6 }, { copies: 6 }, { state: 'drained' }] });
    await expectEqualCopies(foldersOf(cluster, 3), 2);
    await expectContent(await mount(cluster), file);
  });

  test('under weft up, the number of copies changes, and a drain is refused or cancelled', async () => {
    const cluster = await startCluster({ dataServers: 3 });
    const client = await mount(cluster);
    const file = await store(client);
    const total = async () => (await client.attributes(client.root, 'spaceTotal')).spaceTotal;
    const withOneCopy = await total();
    await cluster.weft('replicas', 3);
    await untilStatus(cluster, { health: 'ok', replicas: 3 });
    await expectEqualCopies(foldersOf(cluster, 3), 3);
    expect(await total()).toBe(withOneCopy / 3n);
    expect(await cluster.weft('drain', 'ds-1')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^weft: without ds-1, 2 data servers.*\n$/),
    });

    await cluster.weft('replicas', 2);
    await cluster.weft('drain', 'ds-1', '--detach');
    await cluster.weft('drain', 'ds-1', '--cancel');
    await untilStatus(cluster, { health: 'ok', dataServers: Array(3).fill({ state: 'up', copies: 4 }) });
    await expectEqualCopies(foldersOf(cluster, 3), 2);
    await expectContent(client, file);
  });
});
