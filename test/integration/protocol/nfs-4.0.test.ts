import { once } from 'node:events';
import { createServer } from 'node:net';
import { ALL_ONES, OPEN_FLAGS, packAttributes, SHARE, toNetworkAddress } from '@weft/nfs';
import { op, sendCompound } from '@weft/nfs-client';
import { connect } from '@weft/rpc';
import { beforeAll, expect, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { eventually } from '../../support/eventually.ts';
import { Scope } from '../../support/scope.ts';
import { keepAlive, lock, mount, ROOT, startCluster, statusOf, uniqueName } from './clients.ts';

let cluster;
beforeAll(async () => {
  cluster = await startCluster({ flags: ['--lease', 2] });
});

async function mount40(
  server,
  { owner = uniqueName(), localAddress = undefined, callback = { host: '0.0.0.0', port: 0 } } = {},
) {
  const connection = await connect(server, { localAddress });
  Scope.current.defer(() => connection.close());
  const send = (xid, ...steps) => sendCompound(connection, { minorVersion: 0, credential: ROOT, xid }, steps);
  const call = (...steps) => send(undefined, ...steps);
  const [proposal] = await call(
    op.SETCLIENTID({
      owner,
      verifier: 'one boot',
      callbackProgram: 1,
      callbackAddress: toNetworkAddress(callback),
      ident: 0,
    }),
  );
  await call(op.SETCLIENTID_CONFIRM(proposal));
  const { clientId } = proposal;
  async function open(seqid, claim, from = op.PUTROOTFH()) {
    const creation = claim.kind === 'name' ? { kind: 'guarded', attributes: packAttributes({}) } : undefined;
    const step = op.OPEN({ seqid, access: SHARE.both, deny: 0, owner: { clientId, name: 'opener' }, creation, claim });
    const [, result, { filehandle }] = await call(from, step, op.GETFH());
    return { ...result, ...claim, filehandle };
  }
  const confirm = async (file, seqid) => ({
    ...file,
    stateid: (await call(op.PUTFH(file), op.OPEN_CONFIRM({ ...file, seqid })))[1],
  });
  const lockAll = (file, openSeqid, reclaim = false) => {
    const locker = { kind: 'new', openSeqid, stateid: file.stateid, seqid: 0, owner: { clientId, name: 'locker' } };
    return call(op.PUTFH(file), op.LOCK({ type: 'write', reclaim, offset: 0n, length: ALL_ONES, locker }));
  };
  const read = (file) => statusOf(call(op.PUTFH(file), op.READ({ ...file, offset: 0n, count: 1 })));
  return { send, call, clientId, open, confirm, lockAll, read };
}

const named = () => ({ kind: 'name', name: uniqueName() });

test("an owner's requests are confirmed, run in order, and answered again", async () => {
  const [client, claim] = [await mount40(cluster), named()];
  const unconfirmed = await client.open(5, claim);
  expect([unconfirmed.flags & OPEN_FLAGS.mustConfirm, await client.read(unconfirmed)]).toEqual([
    OPEN_FLAGS.mustConfirm,
    'BAD_STATEID',
  ]);
  expect(await client.open(5, claim)).toEqual(unconfirmed);
  expect(await statusOf(client.confirm(unconfirmed, 7))).toBe('BAD_SEQID');
  const file = await client.confirm(unconfirmed, 6);
  expect([await client.read(file), await client.read(unconfirmed)]).toEqual(['OK', 'OLD_STATEID']);

  const [, stateid] = await client.lockAll(file, 7);
  expect(await statusOf(client.lockAll(file, 7, true))).toBe('BAD_SEQID');
  const release = () =>
    statusOf(client.call(op.RELEASE_LOCKOWNER({ owner: { clientId: client.clientId, name: 'locker' } })));
  expect(await release()).toBe('LOCKS_HELD');
  await client.call(op.PUTFH(file), op.LOCKU({ type: 'write', seqid: 1, stateid, offset: 0n, length: ALL_ONES }));
  expect(await release()).toBe('OK');
  const close = (seqid) => statusOf(client.call(op.PUTFH(file), op.CLOSE({ ...file, seqid })));
  expect([await close(8), await close(8), await close(9)]).toEqual(['OK', 'OK', 'BAD_STATEID']);
});

test('a call without a sequence number is known again by its xid', async () => {
  const client = await mount40(cluster);
  const steps = [
    op.PUTROOTFH(),
    op.CREATE({ object: { kind: 'fifo' }, name: uniqueName(), attributes: packAttributes({}) }),
  ];
  expect(await client.send(1, ...steps)).toEqual(await client.send(1, ...steps));
  expect(await statusOf(client.send(2, ...steps))).toBe('EXIST');
});

test('the lock of a silent client goes to another, and it is told that its lease has ended', async () => {
  const client = await mount40(cluster);
  const file = await client.confirm(await client.open(1, named()), 2);
  await client.lockAll(file, 3);
  const rival = keepAlive(await mount(cluster));
  const opened = await rival.openFile(file.name);
  expect(await statusOf(lock(rival, opened))).toBe('DENIED');
  await eventually(() => lock(rival, opened));
  expect([await client.read(file), await statusOf(client.call(op.RENEW(client)))]).toEqual(['EXPIRED', 'EXPIRED']);
});

test('the server calls back only the address that the client connected from', async () => {
  const [own, another] = [await loopbackAddress(), await loopbackAddress()];
  const called = [];
  for (const host of [own, another]) {
    const listener = createServer((socket) => called.push(host) && socket.destroy()).listen(4000, host);
    Scope.current.defer(() => listener.close());
    await once(listener, 'listening');
  }
  for (const host of [another, own]) await mount40(cluster, { localAddress: own, callback: { host, port: 4000 } });
  await eventually(() => expect(called).toEqual([own]));
});

test('a client reclaims after each of two restarts', async () => {
  const [own, owner] = [await startCluster({ flags: ['--lease', 3] }), uniqueName()];
  const first = await mount40(own, { owner });
  let file = await first.confirm(await first.open(1, named()), 2);
  const { name } = file;
  await first.lockAll(file, 3);
  for (const _ of [1, 2]) {
    await own.restart();
    const client = await mount40(own, { owner });
    expect([await client.read(file), await statusOf(client.call(op.RENEW(first)))]).toEqual([
      'STALE_STATEID',
      'STALE_CLIENTID',
    ]);
    file = await client.open(1, { kind: 'previous', delegationType: 'none' }, op.PUTFH(file));
    await client.lockAll(file, 2, true);
    const rival = await mount(own);
    const opened = await rival.openFile(name);
    await eventually(
      async () => (await client.read(file)) === 'OK' && (await statusOf(lock(rival, opened))) === 'DENIED',
    );
    await opened.close();
  }
});
