import { ALL_ONES, ANONYMOUS_STATEID, packAttributes, SHARE } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { beforeAll, describe, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { contentOf, lock, mount, openStep, startCluster, statusOf, uniqueName, unlock } from './clients.ts';

let cluster;
beforeAll(async () => {
  cluster = await startCluster();
});

async function twoClientsOnOneFile(secondOptions) {
  const name = uniqueName();
  const [a, b] = [await mount(cluster), await mount(cluster, secondOptions)];
  return { a, b, name, fileOfA: await a.openFile(name, { create: {} }), fileOfB: await b.openFile(name) };
}

describe('byte-range locks', () => {
  test('a denial names the lock that is in the way, but not the ID of its client', async () => {
    const { a, b, fileOfA, fileOfB } = await twoClientsOnOneFile();
    const stateid = await lock(a, fileOfA, { offset: 100n });
    await unlock(a, fileOfA, stateid, { offset: 200n, length: 100n });
    const denial = (offset) =>
      lock(b, fileOfB, { type: 'read', offset, length: 60n }).then(
        () => 'none',
        ({ detail }) => detail,
      );
    const owner = { clientId: 0n, name: 'locker' };
    expect(await denial(50n)).toEqual({ offset: 100n, length: 100n, type: 'write', owner });
    expect(await denial(220n)).toBe('none');
    expect(await denial(2n ** 63n)).toEqual({ offset: 300n, length: ALL_ONES, type: 'write', owner });
  });

  test.each(['unlock', 'close', 'downgrade'])("a waiter gets CB_NOTIFY_LOCK after the holder's %s", async (release) => {
    const notified = [];
    const { a, b, fileOfA, fileOfB } = await twoClientsOnOneFile({
      callbacks: { CB_NOTIFY_LOCK: (args) => void notified.push(args) },
    });
    const stateid = await lock(a, fileOfA);
    expect(await statusOf(lock(b, fileOfB, { type: 'blockingRead' }))).toBe('DENIED');
    if (release === 'unlock') await unlock(a, fileOfA, stateid);
    if (release === 'close') await fileOfA.close();
    if (release === 'downgrade') await lock(a, fileOfA, { type: 'read' });
    const owner = { clientId: b.mds.server.clientId, name: 'locker' };
    await eventually(() => expect(notified).toEqual([{ filehandle: fileOfB.filehandle, owner }]));
    expect(await statusOf(lock(b, fileOfB, { type: 'blockingRead' }))).toBe('OK');
  });

  test('an owner that locks through two opens keeps its locks until both are closed', async () => {
    const { a, b, fileOfA, fileOfB, name } = await twoClientsOnOneFile();
    const second = await a.openFile(name, { owner: 'second' });
    await lock(a, fileOfA, { length: 10n });
    await lock(a, second);
    await fileOfA.close();
    expect(await statusOf(lock(b, fileOfB))).toBe('DENIED');
    await second.close();
    expect(await statusOf(lock(b, fileOfB))).toBe('OK');
  });

  test('bad ranges, the wrong open mode and a stateid that holds locks are refused', async () => {
    const client = await mount(cluster);
    const file = await client.openFile(uniqueName(), { create: {}, access: 'read' });
    expect(await statusOf(lock(client, file, { type: 'read', length: 0n }))).toBe('INVAL');
    expect(await statusOf(lock(client, file, { type: 'read', offset: 2n, length: ALL_ONES - 1n }))).toBe('INVAL');
    expect(await statusOf(lock(client, file))).toBe('OPENMODE');
    const stateid = await lock(client, file, { type: 'read' });
    expect(await statusOf(client.mds.call(op.FREE_STATEID({ stateid })))).toBe('LOCKS_HELD');
    await lock(client, file, { type: 'read' });
    const stateids = [stateid, { ...stateid, seqid: 2 }, { ...stateid, seqid: 3 }, ANONYMOUS_STATEID];
    expect(await client.mds.call(op.TEST_STATEID({ stateids }))).toEqual([
      ['OLD_STATEID', 'OK', 'BAD_STATEID', 'BAD_STATEID'],
    ]);
  });
});

describe('share reservations', () => {
  test('every pair of modes conflicts exactly when an access meets a denial', async () => {
    const [a, b] = [await mount(cluster), await mount(cluster)];
    const name = uniqueName();
    const modes = ['read', 'write', 'both'].flatMap((access) => Object.keys(SHARE).map((deny) => ({ access, deny })));
    for (const first of modes) {
      const held = await a.openFile(name, { ...first, create: {} });
      for (const second of modes) {
        const conflicts = SHARE[first.access] & SHARE[second.deny] || SHARE[second.access] & SHARE[first.deny];
        expect(await statusOf(b.openFile(name, second).then((file) => file.close()))).toBe(
          conflicts ? 'SHARE_DENIED' : 'OK',
        );
      }
      await held.close();
    }
  });

  test('a denial also stops truncation, and I/O without an open', async () => {
    const [a, b] = [await mount(cluster), await mount(cluster)];
    const name = uniqueName();
    const file = await a.openFile(name, { create: {}, deny: 'write' });
    await file.write(0n, Buffer.from('kept'));
    const write = op.WRITE({
      stateid: ANONYMOUS_STATEID,
      offset: 0n,
      stability: 'fileSync',
      data: Buffer.from('lost'),
    });
    const truncate = op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes({ size: 0n }) });
    for (const step of [write, truncate]) expect(await statusOf(b.mds.call(op.PUTFH(file), step))).toBe('LOCKED');
    expect(await statusOf(b.openFile(name, { create: { size: 0n } }))).toBe('SHARE_DENIED');
    expect(String(await contentOf(b, name))).toBe('kept');
  });
});

test('an exclusive create is repeatable with its own verifier only', async () => {
  const { mds } = await mount(cluster);
  const claim = { kind: 'name', name: uniqueName() };
  const attributes = packAttributes({ mode: 0o400 });
  const create = (creation) => mds.call(op.PUTROOTFH(), openStep({ creation, claim }), op.GETFH());
  const [, { attributesSet }, first] = await create({ kind: 'exclusive', verifier: 'verifier', attributes });
  expect(attributesSet).toEqual(attributes.mask);
  expect((await create({ kind: 'exclusive', verifier: 'verifier', attributes }))[2]).toEqual(first);
  expect(await statusOf(create({ kind: 'exclusive', verifier: 'another!', attributes }))).toBe('EXIST');
  expect(await statusOf(create({ kind: 'guarded', attributes }))).toBe('EXIST');
});
