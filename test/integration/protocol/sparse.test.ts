import { stat } from 'node:fs/promises';
import { ALL_ONES, ANONYMOUS_STATEID, bitmapOf, HINTS, packAttributes } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { beforeAll, describe, expect, test } from 'vitest';
import { scopeToBlock } from '../../support/block-scope.ts';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { output } from '../../support/process.ts';
import { keepAlive, startCluster, statusOf, UNIT } from './clients.ts';
import { addDataServer, SLOTS, startReplicated, untilStatus } from './copies.ts';
import { copiesOnDisk, idOf } from './files.ts';
import { dataRanges, hasContent, MiB, mount42, newFile, on } from './offloads.ts';

const spaceOf = async (file) => Number((await file.client.attributes(file.filehandle, 'spaceUsed')).spaceUsed);

/** Of each copy of each slot's component. */
async function componentsOf(cluster, file) {
  const id = await idOf(file.client, file);
  return Array.from({ length: SLOTS }, (_, unit) => copiesOnDisk(cluster, { id }, unit, SLOTS).map(({ path }) => path));
}

async function spaceOnDisk(cluster, file) {
  const components = await componentsOf(cluster, file);
  const bytesOf = async (path) => (await stat(path)).blocks * 512;
  return Promise.all(components.map((paths) => Promise.all(paths.map(bytesOf))));
}

describe('with two copies', () => {
  let cluster;
  let client;
  scopeToBlock();
  beforeAll(async () => {
    cluster = await startCluster({
      dataServers: 3,
      data: (await mountDisk({ type: 'ext4' })).path,
      flags: ['--replicas', 2],
    });
    client = keepAlive(await mount42(cluster));
  });

  test('DEALLOCATE frees space on every copy, and SEEK finds the hole across stripes', async () => {
    const file = await newFile(client, 12 * UNIT);
    const before = await client.attributes(file.filehandle, 'change');
    await on(file, 'DEALLOCATE', { offset: UNIT - 1, length: 7 * UNIT + 2 });
    await on(file, 'DEALLOCATE', { offset: 11 * UNIT, length: ALL_ONES - BigInt(11 * UNIT) });
    expect(await hasContent(file, file.data.fill(0, UNIT - 1, 8 * UNIT + 1).fill(0, 11 * UNIT))).toBe(true);
    expect(await dataRanges(file)).toEqual([
      [0, UNIT],
      [8 * UNIT, 11 * UNIT],
    ]);
    expect(await spaceOf(file)).toBe(4 * UNIT);
    expect(await spaceOnDisk(cluster, file)).toEqual([1, 0, 1, 1, 1, 0].map((units) => [units * UNIT, units * UNIT]));
    expect((await client.attributes(file.filehandle, 'change')).change).toBeGreaterThan(before.change);

    expect(await on(file, 'SEEK', { offset: 11 * UNIT, what: 'data' })).toEqual({
      eof: true,
      offset: BigInt(12 * UNIT),
    });
    expect(await statusOf(on(file, 'SEEK', { offset: 12 * UNIT, what: 'hole' }))).toBe('NXIO');
    expect(await statusOf(on(file, 'SEEK', { offset: 0, what: 'unknown' }))).toBe('UNION_NOTSUPP');
  });

  test('space_used does not count an overwrite twice, or what was truncated away', async () => {
    const file = await newFile(client);
    for (const offset of [MiB, MiB, 0, MiB]) {
      await file.write(BigInt(offset), Buffer.alloc(8192, 1));
      expect(await spaceOf(file)).toBeLessThanOrEqual(16_384);
    }
    expect(await spaceOf(file)).toBe(16_384);
    await on(file, 'SETATTR', { attributes: packAttributes({ size: BigInt(MiB) }) });
    expect(await client.attributes(file.filehandle, 'spaceUsed', 'spaceFreed')).toEqual({
      spaceUsed: 8192n,
      spaceFreed: 8192n,
    });
  });

  test('far past what a component can hold, a file is one hole', async () => {
    const [file, offset] = [await newFile(client, 1), 2n ** 62n + 5n];
    await on(file, 'SETATTR', { attributes: packAttributes({ size: 2n ** 63n - 1n }) });
    await on(file, 'DEALLOCATE', { offset, length: MiB });
    expect(await on(file, 'SEEK', { offset, what: 'data' })).toMatchObject({ eof: true });
    expect(await on(file, 'SEEK', { offset, what: 'hole' })).toEqual({ eof: false, offset });
    expect(await statusOf(on(file, 'ALLOCATE', { offset, length: 1 }))).toBe('FBIG');
  });

  test('READ_PLUS gives data and holes, at the metadata server and at a data server', async () => {
    const file = await newFile(client, 4096);
    await file.write(16_384n, file.data);
    await on(file, 'SETATTR', { attributes: packAttributes({ size: BigInt(UNIT + 100) }) });
    const layout = await file.getLayout('read');
    const read = (session, offset) =>
      session.call(
        op.PUTFH(file),
        op.READ_PLUS({ stateid: { ...file.stateid, seqid: 0 }, offset: BigInt(offset), count: MiB }),
      );
    const expected = [
      [
        10,
        false,
        [
          { kind: 'data', offset: 10n, data: file.data.subarray(10) },
          { kind: 'hole', offset: 4096n, length: 12_288n },
          { kind: 'data', offset: 16_384n, data: file.data },
          { kind: 'hole', offset: 20_480n, length: BigInt(UNIT - 20_480) },
        ],
      ],
      [UNIT, true, [{ kind: 'hole', offset: BigInt(UNIT), length: 100n }]],
      [UNIT + 100, true, []],
    ];
    for (const [offset, eof, segments] of expected)
      for (const session of [client.mds, await client.dataServer(layout.locate(BigInt(offset)).server)])
        expect((await read(session, offset))[1]).toEqual({ eof, segments });
  });

  test('IO_ADVISE drops pages from the cache, and reads them ahead', async () => {
    const file = await newFile(client, SLOTS * UNIT);
    const [first] = await componentsOf(cluster, file);
    const cached = async () =>
      (await output(['fincore', '-bn', '-o', 'RES', ...first])).trim().split(/\s+/).map(Number).sort();
    const advice = (...hints) => ({
      offset: 0n,
      length: 0n,
      hints: bitmapOf(hints),
      stateid: { ...file.stateid, seqid: 0 },
    });
    expect(await on(file, 'IO_ADVISE', advice(HINTS.dontNeed, HINTS.noReuse))).toEqual({
      hints: bitmapOf([HINTS.dontNeed]),
    });
    expect((await cached())[0]).toBe(0);
    const primary = await client.dataServer((await file.getLayout('read')).locate(0n).server);
    await output(['sh', '-c', 'for file; do dd if=$file iflag=nocache count=0; done', '-', ...first]);
    await primary.call(op.PUTFH(file), op.IO_ADVISE(advice(HINTS.willNeed)));
    await eventually(async () => expect(await cached()).toEqual([0, UNIT]));
    expect(await on(file, 'IO_ADVISE', advice(HINTS.noReuse, 31))).toEqual({ hints: bitmapOf([HINTS.normal]) });
  });

  test.each(['ALLOCATE', 'DEALLOCATE'])('%s refuses what is wrong', async (name) => {
    const file = await newFile(client, 10);
    const reader = await client.openFile(file.name, { access: 'read', owner: 'reader' });
    const status = (target, range = {}) =>
      statusOf(on({ client, ...target }, name, { offset: 0, length: 1, ...range }));
    expect(await status(reader)).toBe('OPENMODE');
    expect(await status({ filehandle: client.root, stateid: ANONYMOUS_STATEID })).toBe('WRONG_TYPE');
    expect([await status(file, { length: 0 }), await status(file, { offset: 2, length: ALL_ONES })]).toEqual([
      'INVAL',
      'INVAL',
    ]);
    expect(await status(file, { offset: 2n ** 63n })).toBe(name === 'ALLOCATE' ? 'FBIG' : 'OK');
    expect(await status(file, { offset: MiB, length: 2 ** 40 })).toBe(name === 'ALLOCATE' ? 'NOSPC' : 'OK');
    expect(await hasContent(file, file.data)).toBe(true);
  });
});

test.each(['ext4', 'xfs'])('space that ALLOCATE has reserved can be written when the %s disk is full', async (type) => {
  const client = await mount42(await startCluster({ data: (await mountDisk({ type, sizeMiB: 320 })).path }));
  const [file, filler] = [await newFile(client), await newFile(client)];
  await on(file, 'ALLOCATE', { offset: 0, length: 8 * MiB });
  expect(await client.attributes(file.filehandle, 'size', 'spaceUsed')).toEqual({
    size: BigInt(8 * MiB),
    spaceUsed: BigInt(8 * MiB),
  });
  expect(await hasContent(file, Buffer.alloc(8 * MiB))).toBe(true);

  let end = 0;
  for (const length of [32 * MiB, MiB])
    while ((await statusOf(on(filler, 'ALLOCATE', { offset: end, length }))) === 'OK') end += length;
  expect(await statusOf(filler.write(BigInt(end + 64 * MiB), Buffer.alloc(16 * MiB)))).toBe('NOSPC');
  const data = Buffer.alloc(8 * MiB, 'reserved');
  await file.write(0n, data, 'fileSync');
  expect(await hasContent(file, data)).toBe(true);
});

test('a copy that was away, and a new one, get the same holes and reservations', async () => {
  const cluster = await startReplicated({ dataServers: 2, data: (await mountDisk({ type: 'ext4' })).path });
  const client = keepAlive(await mount42(cluster));
  const file = await newFile(client, 2 * SLOTS * UNIT);
  await cluster.kill('ds-1');
  await untilStatus(cluster, { dataServers: [{ copies: 0 }, { slots: 6, state: 'up' }] });
  await on(file, 'DEALLOCATE', { offset: 0, length: SLOTS * UNIT });
  await on(file, 'ALLOCATE', { offset: 60 * SLOTS * UNIT, length: 40 * SLOTS * UNIT });
  await cluster.start();
  addDataServer(cluster, 'ds-3');
  await untilStatus(cluster, { health: 'ok', dataServers: Array(3).fill({ copies: 4 }) });
  // A block or two may go to the list of a component's extents.
  const inUnits = async () =>
    (await spaceOnDisk(cluster, file)).map((copies) => copies.map((bytes) => Math.floor(bytes / UNIT)));
  await eventually(async () => expect(await inUnits()).toEqual(Array(SLOTS).fill([41, 41])));
  expect(await cluster.json('fsck')).toMatchObject({ problems: [] });
});
