import { readdir, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { ALL_ONES, ANONYMOUS_STATEID, NfsError, packAttributes } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { beforeAll, describe, expect, test } from 'vitest';
import { scopeToBlock } from '../../support/block-scope.ts';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { NetworkCluster } from '../../support/network-cluster.ts';
import { keepAlive, mount, startCluster, statusOf, UNIT, uniqueName } from './clients.ts';
import { expectEqualCopies } from './copies.ts';
import { getFile, idOf } from './files.ts';
import {
  clone,
  copiedBytes,
  copy,
  dataRanges,
  endOf,
  hasContent,
  MiB,
  mount42,
  newFile,
  on,
  startCopy,
} from './offloads.ts';

const LARGE = 17 * MiB + 5;

describe('inside a cluster with two copies', () => {
  let cluster;
  let client;
  scopeToBlock();
  beforeAll(async () => {
    cluster = await startCluster({ dataServers: 3, flags: ['--replicas', 2] });
    client = keepAlive(await mount42(cluster));
  });

  test('a large copy is asynchronous, stays inside each server, and reaches every copy', async () => {
    const [source, target] = [await newFile(client, LARGE), await newFile(client)];
    await target.getLayout('readWrite');
    const [{ mds }, result] = [await cluster.status(), await startCopy(source, target)];
    expect(result).toMatchObject({ isSynchronous: false, isConsecutive: true, outcome: { offload: { seqid: 1 } } });
    expect(await endOf(client, result.outcome)).toEqual({ status: 'OK', count: BigInt(LARGE) });
    expect(client.ends.at(-1)).toMatchObject({ filehandle: target.filehandle, end: { stability: 'fileSync' } });
    await eventually(async () => expect(await copiedBytes(cluster)).toEqual({ own: LARGE, peers: 0, remote: 0 }));
    expect((await cluster.status()).mds[0].traffic).toEqual(mds[0].traffic);
    await eventually(
      async () => (await statusOf(on(target, 'OFFLOAD_STATUS', { stateid: result.outcome.offload }))) === 'BAD_STATEID',
    );

    await target.getLayout('read');
    expect(await hasContent(target, source.data)).toBe(true);
    await expectEqualCopies(
      ['ds-1', 'ds-2', 'ds-3'].map((name) => join(cluster.data, name)),
      2,
    );
    expect(await cluster.json('fsck')).toMatchObject({ problems: [] });
  });

  test('a small copy is synchronous, at any offsets, and comes from other servers where slots do not line up', async () => {
    const [source, target] = [await newFile(client, 9 * UNIT), await newFile(client, 3 * UNIT)];
    const result = await startCopy(source, target, { from: 77, to: UNIT + 1, length: 8 * UNIT });
    const [, { verifier }] = await client.mds.call(op.PUTFH(target), op.COMMIT({ offset: 0n, count: 0 }));
    expect(result).toMatchObject({
      isSynchronous: true,
      outcome: { offload: undefined, count: BigInt(8 * UNIT), verifier },
    });
    expect(
      await hasContent(
        target,
        Buffer.concat([target.data.subarray(0, UNIT + 1), source.data.subarray(77, 77 + 8 * UNIT)]),
      ),
    ).toBe(true);
    await eventually(async () => (await copiedBytes(cluster)).peers > 0);
    expect(await copy(source, target, { from: 9 * UNIT })).toEqual({ status: 'OK', count: 0n });
  });

  test('a client that asks for it, or that cannot be called back, gets a synchronous copy, which may be short', async () => {
    const deaf = await mount42(cluster, { callbacks: undefined });
    const source = await newFile(deaf, LARGE);
    expect((await startCopy(source, await newFile(deaf))).outcome).toMatchObject({
      offload: undefined,
      count: expect.toSatisfy((count) => count > 0n && count <= 16 * MiB),
    });

    const [own, target] = [await client.openFile(source.name), await newFile(client)];
    for (let at = 0; at < LARGE; ) {
      const { outcome, isSynchronous } = await startCopy(own, target, { from: at, to: at, isSynchronous: true });
      expect([outcome.offload, isSynchronous]).toEqual([undefined, true]);
      at += Number(outcome.count);
    }
    expect(await hasContent(target, source.data)).toBe(true);
  });

  test('holes are kept in a file of 1 TiB, also over bytes that were there', async () => {
    const [source, target] = [await newFile(client, 4096), await newFile(client, 20 * UNIT)];
    await source.write(2n ** 39n + 8192n, source.data);
    await on(source, 'SETATTR', { attributes: packAttributes({ size: 2n ** 40n }) });
    expect(await copy(source, target)).toEqual({ status: 'OK', count: 2n ** 40n });
    expect(await dataRanges(target)).toEqual([
      [0, 4096],
      [2 ** 39 + 8192, 2 ** 39 + 12_288],
    ]);
    expect(await client.attributes(target.filehandle, 'size', 'spaceUsed')).toEqual({
      size: 2n ** 40n,
      spaceUsed: 8192n,
    });
    expect((await target.read(2n ** 39n + 8192n, 4096)).equals(source.data)).toBe(true);
  });

  test('what is wrong gets its error, and changes nothing', async () => {
    const [source, target] = [await newFile(client, 100), await newFile(client, 50)];
    const other = await mount42(cluster, { credential: { uid: 7, gid: 7, groups: [] } });
    const opened = (file, options) =>
      client.openFile(file.name, { owner: uniqueName(), ...options }).then((each) => Object.assign(each, { client }));
    const anonymous = (file, as = client) => ({ filehandle: file.filehandle, stateid: ANONYMOUS_STATEID, client: as });
    const directory = anonymous({ filehandle: client.root });
    const gone = await newFile(client, 1);
    await gone.close();
    await client.remove(gone.name);
    const denied = await newFile(client, 1);
    await denied.close();
    await opened(denied, { deny: 'both' });
    const cases = [
      ['INVAL', source, target, { from: 101 }],
      ['INVAL', source, target, { from: 1, length: 100 }],
      ['INVAL', source, target, { from: ALL_ONES, length: 2 }],
      ['INVAL', source, source, { to: 200 }],
      ['FBIG', source, target, { to: 2n ** 63n - 5n }],
      ['WRONG_TYPE', directory, target],
      ['WRONG_TYPE', source, directory],
      ['STALE', gone, target],
      ['BADHANDLE', { ...source, filehandle: 'foreign' }, target],
      ['BAD_STATEID', source, target, { sourceStateid: target.stateid }],
      ['BAD_STATEID', source, { ...target, client: other }],
      ['OPENMODE', await opened(source, { access: 'write' }), target],
      ['OPENMODE', source, await opened(target, { access: 'read' })],
      ['ACCESS', anonymous(source), anonymous(target, other)],
      ['LOCKED', anonymous(denied), target],
      ['LOCKED', source, anonymous(denied)],
    ];
    for (const [index, [status, ...args]] of cases.entries())
      expect(await statusOf(startCopy(...args)), `case ${index}`).toBe(status);
    expect(await statusOf(clone(source, target))).toBe('NOTSUPP');
    expect(await statusOf(startCopy(source, { ...target, client: await mount(cluster) }))).toBe('OP_ILLEGAL');
    expect(await hasContent(target, target.data)).toBe(true);
  });

  test.each([100n, 4500n])('WRITE_SAME writes %i numbered blocks', async (count) => {
    const file = await newFile(client, 10);
    const blocks = {
      offset: 10n,
      blockBytes: 4000n,
      blocks: count,
      numberAt: 0n,
      firstNumber: 5,
      patternAt: 8n,
      pattern: 'guard',
    };
    const outcome = await on(file, 'WRITE_SAME', { stability: 'unstable', blocks });
    expect(outcome.offload !== undefined).toBe(count > 100n);
    expect(await endOf(client, outcome)).toEqual({ status: 'OK', count: count * 4000n });
    const expected = Buffer.concat([file.data], 10 + Number(count) * 4000);
    for (let index = 0; index < count; index++) {
      expected.writeBigUInt64BE(BigInt(5 + index), 10 + index * 4000);
      expected.write('guard', 18 + index * 4000);
    }
    expect(await hasContent(file, expected)).toBe(true);
    for (const [status, change] of [
      ['INVAL', { blockBytes: 0n }],
      ['INVAL', { patternAt: 3996n }],
      ['INVAL', { numberAt: 3993n }],
      ['FBIG', { blocks: 2n ** 62n }],
    ])
      expect(await statusOf(on(file, 'WRITE_SAME', { stability: 'unstable', blocks: { ...blocks, ...change } }))).toBe(
        status,
      );
  });

  test('a client that answers DELAY is told again', async () => {
    const busy = await mount42(cluster);
    let refusals = 0;
    busy.answerOffload = () => {
      if (++refusals <= 2) throw new NfsError('DELAY');
    };
    expect(await copy(await newFile(busy, LARGE), await newFile(busy))).toEqual({ status: 'OK', count: BigInt(LARGE) });
    expect(refusals).toBe(3);
  });
});

describe('over slow links', { timeout: 120_000 }, () => {
  let cluster;
  let client;
  let source;
  const limit = (mbit) => Promise.all(cluster.all('ds').map(({ machine }) => machine.limit(mbit)));
  const copies = async () => JSON.parse((await cluster.weft('copies', '--json')).stdout).copies;

  scopeToBlock();
  beforeAll(async () => {
    const flags = { control: ['--slots', 6, '--stripe-unit', '64K'], mds: ['--any-port', '--squash', 'none'] };
    cluster = await NetworkCluster.start({ flags });
    client = keepAlive(await mount42(cluster.named('mds-1')));
    source = await newFile(client, 2 * LARGE, 'source');
  });

  /** Half a stripe unit out of line, so that half of the bytes cross the links. It resolves once some have. */
  async function startSlowCopy(owner = client, name = undefined) {
    await limit(1);
    const [from, target] = [
      await owner.openFile('source', { access: 'read', owner: uniqueName() }),
      await newFile(owner, 0, name),
    ];
    const { outcome } = await startCopy(from, target, { from: UNIT / 2 });
    const status = () => on(target, 'OFFLOAD_STATUS', { stateid: outcome.offload });
    await eventually(async () => (await status()).count > 0n);
    return { target, outcome, status };
  }

  async function expectPrefix(target, count) {
    await limit(10_000);
    expect(count).toBeLessThan(LARGE);
    expect(await hasContent(target, source.data.subarray(UNIT / 2, UNIT / 2 + Number(count)))).toBe(true);
  }

  test('OFFLOAD_CANCEL stops a copy, and leaves exactly the bytes that it counts', async () => {
    const { target, outcome, status } = await startSlowCopy();
    expect((await status()).ended).toBeUndefined();
    const stranger = { ...target, client: await mount42(cluster.named('mds-1')) };
    for (const [file, stateid] of [
      [stranger, outcome.offload],
      [source, outcome.offload],
      [target, { ...outcome.offload, seqid: 0 }],
    ])
      expect(await statusOf(on(file, 'OFFLOAD_CANCEL', { stateid }))).toBe('BAD_STATEID');
    await on(target, 'OFFLOAD_CANCEL', { stateid: outcome.offload });
    const { count, ended } = await status();
    expect([ended, await copies(), client.ends]).toEqual(['OK', [], []]);
    await expectPrefix(target, count);
  });

  test('weft copies shows a copy and cancels it', async () => {
    const { target, outcome } = await startSlowCopy(client, 'target');
    const [shown] = await copies();
    expect(shown).toMatchObject({
      kind: 'local',
      source: { path: '/source' },
      target: { path: '/target' },
      totalBytes: 2 * LARGE - UNIT / 2,
    });
    expect((await cluster.weft('copies')).stdout).toMatch(
      new RegExp(`^${shown.id} +[\\d.]+ +/source +/target +34.0 MiB +[<\\d.]+%`, 'm'),
    );
    expect((await cluster.weft('copies', '--cancel', shown.id)).stdout).toContain(
      'Cancelled the copy to /target after',
    );
    const { status, count } = await endOf(client, outcome);
    expect(status).toBe('IO');
    await expectPrefix(target, count);
    expect(await cluster.weft('copies', '--cancel', shown.id)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no copy with the ID'),
    });
  });

  test('once a CLOSE is answered, the file changes no more', async () => {
    const { target, outcome } = await startSlowCopy();
    await target.close();
    const atClose = await client.attributes(target.filehandle, 'size', 'change');
    const { status, count } = await endOf(client, outcome);
    expect([status, await client.attributes(target.filehandle, 'size', 'change')]).toEqual(['IO', atClose]);
    await expectPrefix(await client.openFile(target.name), count);
  });

  test('a set-ID bit that is set during a copy does not survive it', async () => {
    const user = keepAlive(await mount42(cluster.named('mds-1'), { credential: { uid: 7, gid: 7, groups: [] } }));
    const { target, outcome } = await startSlowCopy(user);
    await on(target, 'SETATTR', { attributes: packAttributes({ mode: 0o4755 }) });
    await eventually(async () => (await user.attributes(target.filehandle, 'mode')).mode === 0o755);
    await on(target, 'OFFLOAD_CANCEL', { stateid: outcome.offload });
  });

  test('past its bound a client gets short synchronous copies, and its copies end with it', async () => {
    const greedy = await mount42(cluster.named('mds-1'), { owner: 'greedy' });
    const [from, targets] = [
      await greedy.openFile('source'),
      await Promise.all(Array.from({ length: 9 }, () => newFile(greedy))),
    ];
    await limit(16);
    const outcomes = [];
    for (const target of targets) outcomes.push((await startCopy(from, target, { from: UNIT / 2 })).outcome);
    expect(outcomes.map(({ offload }) => offload !== undefined)).toEqual([...Array(8).fill(true), false]);
    expect(outcomes[8].count).toSatisfy((count) => count > 0n && count <= 16 * MiB);
    await mount42(cluster.named('mds-1'), { owner: 'greedy' });
    expect(await copies()).toEqual([]);
  });

  test('a copy outlives control and a data server, and its end is told when the backchannel is back', async () => {
    const owner = keepAlive(await mount42(cluster.named('mds-1')));
    const { target, outcome, status } = await startSlowCopy(owner);
    const control = (callbackSecurity) =>
      owner.mds.call(op.BACKCHANNEL_CTL({ callbackProgram: 0x4000_0000, callbackSecurity }));
    await control([]);
    await cluster.named('ds-1').process.kill();
    const restarted = cluster.named('ds-1').spawn();
    await eventually(() => restarted.stderr.includes('"serving"'));
    await cluster.named('control-1').process.kill();
    await limit(10_000);
    await eventually(async () => (await status()).ended === 'OK', { timeoutMs: 60_000 });
    expect(owner.ends).toEqual([]);
    await control([{ kind: 'none' }]);
    expect(await endOf(owner, outcome)).toEqual({ status: 'OK', count: BigInt(2 * LARGE - UNIT / 2) });
    expect(await hasContent(target, source.data.subarray(UNIT / 2))).toBe(true);
    expect(await copy(source, await newFile(client))).toMatchObject({ status: 'OK' });
  });
});

test('on a full disk a copy ends with NOSPC and a count that is true', async () => {
  const disk = await mountDisk({ type: 'ext4', sizeMiB: 128 });
  const client = await mount42(await startCluster({ data: disk.path }));
  const [source, target] = [await newFile(client, 56 * MiB), await newFile(client)];
  const { status, count } = await copy(source, target);
  expect([status, count > 0n]).toEqual(['NOSPC', true]);
  expect((await target.read(0n, Number(count))).equals(source.data.subarray(0, Number(count)))).toBe(true);
  expect(await hasContent(source, source.data)).toBe(true);
});

test('a file that was moved to start elsewhere is put together by a restore, and leaves nothing when removed', async () => {
  const cluster = await startCluster();
  const client = await mount42(cluster);
  const [source, known] = [await newFile(client, 8 * UNIT + 1), await newFile(client)];
  await cluster.weft('backup', join(cluster.data, 'backup'));
  const unknown = await newFile(client);
  for (const target of [known, unknown]) await copy(source, target);
  const lost = `lost+found/${await idOf(client, unknown)}`;
  await eventually(async () => (await copiedBytes(cluster)).own === 2 * source.data.length);
  await cluster.stop();
  for (const name of ['coordinator', 'mds']) await rename(join(cluster.data, name), join(cluster.data, `old-${name}`));
  expect(await cluster.weft('restore', join(cluster.data, 'backup'))).toMatchObject({ code: 0 });
  await cluster.start();

  const later = await mount42(cluster);
  for (const path of [known.name, lost]) expect((await getFile(later, path)).equals(source.data), path).toBe(true);
  const [, , { filehandle: found }] = await later.mds.call(
    op.PUTROOTFH(),
    op.LOOKUP({ name: 'lost+found' }),
    op.GETFH(),
  );
  await later.remove(lost.split('/')[1], found);
  for (const { name } of [source, known]) await later.remove(name);
  const left = (server) => readdir(join(cluster.data, server, 'slots'), { recursive: true });
  await eventually(async () =>
    expect([...(await left('ds-1')), ...(await left('ds-2'))].sort()).toEqual(['0', '1', '2', '3', '4', '5']),
  );
});
