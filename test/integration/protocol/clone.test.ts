import { join } from 'node:path';
import { packAttributes } from '@weft/nfs';
import { expect, test } from 'vitest';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { output } from '../../support/process.ts';
import { mount, startCluster, statusOf, UNIT } from './clients.ts';
import { expectEqualCopies, startReplicated } from './copies.ts';
import { getFile } from './files.ts';
import { clone, copiedBytes, hasContent, MiB, mount42, newFile, on } from './offloads.ts';

const ROW = 6 * UNIT;

test('a clone shares blocks on every copy, and the two files then go their own ways', async () => {
  const disk = await mountDisk();
  const cluster = await startCluster({ dataServers: 3, data: disk.path, flags: ['--replicas', 2] });
  const client = await mount42(cluster);
  const [source, target] = [await newFile(client, 24 * MiB), await newFile(client)];
  const before = await disk.space();
  await clone(source, target);
  expect(before.freeBytes - (await disk.space()).freeBytes).toBeLessThan(4 * MiB);
  expect(await hasContent(target, source.data)).toBe(true);
  expect(await copiedBytes(cluster)).toEqual({ own: 0, peers: 0, remote: 0 });
  const space = () => client.attributes(target.filehandle, 'spaceUsed', 'spaceFreed', 'cloneBlockBytes');
  expect(await space()).toEqual({ spaceUsed: BigInt(24 * MiB), spaceFreed: 0n, cloneBlockBytes: 4096 });

  await source.write(0n, Buffer.alloc(ROW), 'fileSync');
  expect(await hasContent(target, source.data)).toBe(true);
  await on(target, 'ALLOCATE', { offset: 0, length: source.data.length });
  expect((await space()).spaceFreed).toBe(BigInt(24 * MiB));
  await expectEqualCopies(
    ['ds-1', 'ds-2', 'ds-3'].map((name) => join(cluster.data, name)),
    2,
  );
});

test('ranges are cloned where their slots line up, and refused with INVAL elsewhere', async () => {
  const client = await mount42(await startCluster({ data: (await mountDisk()).path }));
  const [source, target] = [await newFile(client, 2 * ROW + 100), await newFile(client)];
  await clone(source, target, { length: 4096 });
  const old = Buffer.alloc(4 * ROW, 'old');
  await target.write(0n, old);
  const refused = [
    { from: 1 },
    { to: 1 },
    { length: 4097 },
    { length: 3 * ROW },
    { from: 3 * ROW },
    { to: UNIT },
    { to: 4096 },
  ];
  for (const range of refused)
    expect(await statusOf(clone(source, target, range)), JSON.stringify(range)).toBe('INVAL');
  expect(await statusOf(clone(source, target, { to: 6n * 2n ** 59n }))).toBe('FBIG');
  expect(await statusOf(clone(source, source, { to: ROW }))).toBe('INVAL');
  expect(await statusOf(clone({ ...source, filehandle: client.root }, target))).toBe('WRONG_TYPE');
  expect(await statusOf(clone(source, target, { stateid: source.stateid }))).toBe('BAD_STATEID');
  expect(await hasContent(target, old)).toBe(true);

  // The hole replaces old bytes, and so do zeros after the source's end, up to that of the block.
  await on(source, 'DEALLOCATE', { offset: ROW, length: UNIT });
  source.data.fill(0, ROW, ROW + UNIT);
  await clone(source, target, { from: UNIT, to: ROW + UNIT });
  Buffer.concat([source.data.subarray(UNIT)], 2 * ROW - UNIT + 4096).copy(old, ROW + UNIT);
  await clone(target, target, { from: 0, to: 8192, length: 4096 });
  old.copy(old, 8192, 0, 4096);
  expect(await hasContent(target, old)).toBe(true);
});

test('clones that are made while a new copy is being filled reach it, and do not hold it up', async () => {
  const cluster = await startReplicated({ dataServers: 2, replicas: 1, data: (await mountDisk()).path });
  const client = await mount42(cluster);
  // Components are filled from the highest file id down, so each clone is made from a source that the copy lacks.
  const sources = [await newFile(client, ROW), await newFile(client, 24 * MiB)];
  await cluster.weft('replicas', 2);
  let clones = 0;
  for (; clones === 0 || (await cluster.status()).health !== 'ok'; clones++) {
    const target = await newFile(client);
    await eventually(async () => (await statusOf(clone(sources[0], target))) === 'OK');
  }
  await expectEqualCopies(
    ['ds-1', 'ds-2'].map((name) => join(cluster.data, name)),
    2,
  );
});

test('a clone that is left half made is finished after a restart, before anyone sees it or changes its source', async () => {
  const disk = await mountDisk();
  const cluster = await startReplicated({ dataServers: 2, replicas: 1, data: disk.path });
  const client = await mount42(cluster);
  const [source, target] = [await newFile(client, ROW, 'source'), await newFile(client, 0, 'target')];
  await clone(source, target, { length: 4096 });
  await target.write(0n, Buffer.alloc(UNIT, 'old'), 'fileSync');
  // No component can be made in these folders, so ds-2 cannot do its part.
  await output(['sh', '-c', 'chattr +i ds-2/slots/*'], { cwd: disk.path });
  await clone(source, target);
  expect(await statusOf(target.read(0n, 1))).toBe('DELAY');
  expect(await statusOf(on(source, 'SETATTR', { attributes: packAttributes({ size: 0n }) }))).toBe('DELAY');
  await source.close();
  await client.remove('source');

  await cluster.kill();
  await output(['chattr', '-R', '-i', join(disk.path, 'ds-2/slots')]);
  await cluster.start();
  expect((await getFile(await mount(cluster), 'target')).equals(source.data)).toBe(true);
});
