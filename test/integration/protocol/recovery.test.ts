import { randomBytes } from 'node:crypto';
import { readdir } from 'node:fs/promises';
import { ANONYMOUS_STATEID, attributeMask, packAttributes, timeOfNs, unpackAttributes, ZERO_VERIFIER } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { describe, expect, test } from 'vitest';
import { startServices } from '../../support/cluster.ts';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { run } from '../../support/process.ts';
import {
  contentOf,
  createWithLayout,
  keepAlive,
  lock,
  mount,
  patiently,
  reclaimOpen,
  startCluster,
  statusOf,
  UNIT,
  uniqueName,
} from './clients.ts';

const set = (client, file, attributes) =>
  client.mds.call(op.PUTFH(file), op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes(attributes) }));

async function componentCount({ data }) {
  return (await readdir(data, { recursive: true })).filter((path) => /slots\/\d+\/./.test(path)).length;
}

describe('after a restart', () => {
  /** A client with one locked file, one with a deny mode, one merely open and one removed. */
  async function crashWithState(options) {
    const cluster = await startCluster(options);
    const holder = keepAlive(await mount(cluster, { owner: 'holder' }));
    const locked = await holder.openFile('locked', { create: {} });
    await lock(holder, locked);
    const denied = await holder.openFile('denied', { create: {}, deny: 'write' });
    const plain = await holder.openFile('plain', { create: {} });
    const removed = await holder.openFile('removed', { create: {} });
    await removed.write(0n, Buffer.from('still here'), 'fileSync');
    await holder.remove('removed');
    await cluster.restart();
    return { cluster, files: { locked, denied, plain, removed } };
  }

  test('only what could conflict with a reclaim waits, and grace ends when the client is back', async () => {
    const { cluster, files } = await crashWithState();
    const other = await mount(cluster);
    const contested = await other.openFile('locked');
    expect(await statusOf(lock(other, contested))).toBe('GRACE');
    expect(await statusOf(other.openFile('denied'))).toBe('GRACE');
    expect(await statusOf(other.openFile('plain', { deny: 'write' }))).toBe('GRACE');
    expect(await statusOf(lock(other, await other.openFile('plain')))).toBe('OK');
    expect(await statusOf(other.openFile('new', { create: {}, deny: 'both' }))).toBe('OK');
    expect(await statusOf(mount(cluster, {}, (stranger) => reclaimOpen(stranger, files.locked)))).toBe('RECLAIM_BAD');
    await other.remove('plain');

    const reclaimed = {};
    const holder = await mount(cluster, { owner: 'holder' }, async (client) => {
      expect(await statusOf(client.openFile('plain'))).toBe('GRACE');
      for (const [name, file] of Object.entries(files)) {
        reclaimed[name] = await reclaimOpen(client, file, name === 'denied' ? { deny: 'write' } : {});
      }
      await lock(client, reclaimed.locked, { reclaim: true });
    });
    await eventually(async () => (await statusOf(lock(other, contested))) === 'DENIED');
    expect(await statusOf(other.openFile('denied'))).toBe('SHARE_DENIED');
    expect(await statusOf(reclaimOpen(holder, files.plain))).toBe('NO_GRACE');
    expect(String(await reclaimed.removed.read(0n, 100))).toBe('still here');
    await reclaimed.removed.close();
    expect(await statusOf(holder.attributes(files.removed.filehandle, 'size'))).toBe('STALE');
  });

  test('a client that misses grace loses its state for good, across a second restart too', async () => {
    const { cluster, files } = await crashWithState({ flags: ['--lease', 2] });
    const other = keepAlive(await mount(cluster));
    const contested = await other.openFile('locked');
    await eventually(async () => (await statusOf(lock(other, contested))) === 'OK');
    await eventually(async () => (await componentCount(cluster)) === 0);
    await cluster.restart();
    const late = mount(cluster, { owner: 'holder' }, (client) => reclaimOpen(client, files.locked));
    expect(await statusOf(late)).toBeOneOf(['RECLAIM_BAD', 'NO_GRACE']);
  });

  test('with --grace strict every open waits', async () => {
    const { cluster } = await crashWithState({ flags: ['--grace', 'strict'] });
    const other = await mount(cluster);
    for (const name of ['plain', 'new']) expect(await statusOf(other.openFile(name, { create: {} }))).toBe('GRACE');
    await mount(cluster, { owner: 'holder' });
    await eventually(async () => (await statusOf(other.openFile('plain'))) === 'OK');
  });
});

test('a power cut keeps every acknowledged name and committed byte, and the sizes and times of open files', async () => {
  const disk = await mountDisk();
  const cluster = await startCluster({ data: `${disk.path}/weft` });
  const kept = new Map();
  const time = timeOfNs(1_000_000_000_000_000_007n);

  for (let round = 0; round < 3; round++) {
    const client = await mount(cluster, { owner: 'writer' });
    const [committed, stable, relayed, truncated, dated] = await Promise.all(
      [0, 1, 2, 3, 4].map(() => createWithLayout(client)),
    );
    await relayed.returnLayout();
    for (const file of [committed, stable, relayed, truncated, dated]) {
      const data = randomBytes(7 * UNIT + round);
      await file.write(0n, data, file === stable ? 'fileSync' : 'unstable');
      await file.commit();
      kept.set(file.name, data);
    }
    await set(client, truncated, { size: 100n });
    await set(client, truncated, { size: BigInt(3 * UNIT) });
    kept.set(truncated.name, Buffer.concat([kept.get(truncated.name).subarray(0, 100)], 3 * UNIT));
    await set(client, dated, { setModifyTime: { kind: 'clientTime', time } });
    const { change } = await client.attributes(dated.filehandle, 'change');

    // The cut comes in the middle of a stream of creates.
    const goal = kept.size + 100;
    const creators = Array.from({ length: 8 }, async () => {
      for (;;) {
        const name = uniqueName();
        await client.openFile(name, { create: {} });
        kept.set(name, Buffer.alloc(0));
      }
    });
    const ended = Promise.allSettled(creators);
    await eventually(() => kept.size >= goal, { intervalMs: 1 });
    await cluster.kill();
    await ended;
    await disk.cutPower();
    await cluster.start();

    const reader = await mount(cluster, { owner: 'writer' });
    const after = await reader.attributes(dated.filehandle, 'modifyTime', 'change');
    expect([after.modifyTime, after.change >= change]).toEqual([time, true]);
    await Promise.all(
      [...kept].map(async ([name, data]) => expect((await contentOf(reader, name)).equals(data), name).toBe(true)),
    );
  }
});

describe('while a data server is down', () => {
  async function withServerDown() {
    const flags = ['--any-port', '--squash', 'none'];
    const cluster = await startServices({
      dataServers: 2,
      flags,
      controlFlags: ['--slots', 6, '--stripe-unit', '64K'],
    });
    const client = await mount(cluster);
    const data = randomBytes(4 * UNIT);
    const [closed, open] = [await createWithLayout(client), await createWithLayout(client)];
    for (const file of [closed, open]) await file.write(0n, data, 'fileSync');
    await closed.close();
    return { cluster, client, data, closed, open };
  }

  test('its data gets DELAY and never zeros, and listings leave out what they cannot learn', async () => {
    const { cluster, client, data, closed, open } = await withServerDown();
    await cluster.kill('ds-1');
    expect(await statusOf(contentOf(client, closed.name))).toBe('DELAY');
    expect(await statusOf(client.attributes(open.filehandle, 'size'))).toBe('DELAY');
    const list = op.READDIR({
      cookie: 0n,
      verifier: ZERO_VERIFIER,
      maxNameBytes: 0,
      maxBytes: 4096,
      mask: attributeMask('type', 'size'),
    });
    const [, { entries }] = await client.mds.call(op.PUTROOTFH(), list);
    expect(entries.map(({ attributes }) => unpackAttributes(attributes))).toEqual([
      { type: 'file', size: BigInt(data.length) },
      { type: 'file' },
    ]);
    await cluster.start();
    for (const { name } of [closed, open])
      expect((await patiently(() => contentOf(client, name))).equals(data)).toBe(true);
  });

  test('a truncation and a removal reach it when it returns, even after the metadata server restarted', async () => {
    const { cluster, client, data, closed, open } = await withServerDown();
    await open.close();
    await cluster.kill('ds-1');
    await set(client, closed, { size: 10n });
    await set(client, closed, { size: BigInt(data.length) });
    await client.remove(open.name);
    await cluster.restart('mds');
    const later = await mount(cluster);
    expect(
      (await patiently(() => contentOf(later, closed.name))).equals(Buffer.concat([data.subarray(0, 10)], data.length)),
    ).toBe(true);
    await eventually(async () => (await componentCount(cluster)) === 1);
  });

  test("the metadata server's write verifier changes with the data server's", async () => {
    const { cluster, open, data } = await withServerDown();
    await open.returnLayout();
    await open.write(0n, data);
    await cluster.restart('ds-1');
    await expect(open.commit()).rejects.toThrow('a server restarted');
    await open.write(0n, data);
    await expect(open.commit()).resolves.toBeUndefined();
  });
});

test('a look at a file that was open in a crash does not undo a truncation beside it', async () => {
  const cluster = await startCluster();
  const writer = await mount(cluster, { owner: 'writer' });
  const files = await Promise.all(Array.from({ length: 20 }, () => createWithLayout(writer)));
  for (const file of files) await file.write(0n, randomBytes(2 * UNIT), 'fileSync');
  await cluster.restart();
  const client = await mount(cluster, { owner: 'writer' });
  for (const file of files) {
    await Promise.all([
      set(client, file, { size: 0n }),
      ...[1, 2, 3].map(() => client.attributes(file.filehandle, 'size')),
    ]);
    expect(await client.attributes(file.filehandle, 'size')).toEqual({ size: 0n });
  }
});

test('a disk that something else fills does not end the cluster, and files can still be removed', async () => {
  const disk = await mountDisk({ type: 'ext4', sizeMiB: 96 });
  const cluster = await startCluster({ data: `${disk.path}/weft` });
  const client = await mount(cluster);
  const big = await createWithLayout(client);
  await big.write(0n, Buffer.alloc(32 * 1024 * 1024, 1));
  await big.close();
  const create = () => statusOf(client.openFile(uniqueName(), { create: {} }));
  const creators = Array.from({ length: 8 }, async () => {
    while ((await create()) === 'OK');
  });
  await run(['dd', 'if=/dev/zero', `of=${disk.path}/other`, 'bs=64K']);
  await Promise.all(creators);
  expect(await create()).toBe('NOSPC');
  await client.remove(big.name);
  await eventually(async () => (await create()) === 'OK');
});
