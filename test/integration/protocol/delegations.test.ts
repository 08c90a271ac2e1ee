import { ANONYMOUS_STATEID, OPEN_FLAGS, packAttributes, SEQUENCE_FLAGS, SHARE, timeOfNs, WANT } from '@weft/nfs';
import { OpenFile, op, sendCompound } from '@weft/nfs-client';
import { beforeAll, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import {
  atDataServers,
  keepAlive,
  mount,
  patiently,
  readWith,
  startCluster,
  statusOf,
  uniqueName,
  writeWith,
} from './clients.ts';
import { getFile, putFile } from './files.ts';

let cluster;
beforeAll(async () => {
  cluster = await startCluster({ flags: ['--lease', 2, '--max-delegations', 4] });
});

/** It gathers its recalls, and returns nothing by itself. */
async function holder(at = cluster, options = {}, reclaim = undefined) {
  const heard = { recalls: [], trims: [], cached: {} };
  const callbacks = {
    CB_RECALL: ({ stateid }) => void heard.recalls.push(stateid),
    CB_RECALL_ANY: ({ keep }) => void heard.trims.push(keep),
    CB_GETATTR: () => packAttributes(heard.cached),
  };
  return Object.assign(keepAlive(await mount(at, { minorVersion: 2, callbacks, ...options }, reclaim)), heard);
}

const other = async (at = cluster) => keepAlive(await mount(at, { minorVersion: 2 }));

async function open(client, name, access, wants = 0, claim = { kind: 'name', name }, from = client.root) {
  const creation =
    claim.kind === 'name' ? { kind: 'unchecked', attributes: packAttributes({ mode: 0o644 }) } : undefined;
  const step = op.OPEN({
    seqid: 0,
    access: SHARE[access] | wants,
    deny: 0,
    owner: { clientId: 0n, name: 'o' },
    creation,
    claim,
  });
  const [, result, { filehandle }] = await client.mds.call(op.PUTFH({ filehandle: from }), step, op.GETFH());
  return { ...result, name, filehandle };
}

const giveBack = (client, file) => client.mds.call(op.PUTFH(file), op.DELEGRETURN(file.delegation));

const anonymous = { stateid: ANONYMOUS_STATEID, offset: 0n };
const CONFLICTS = {
  'an open for writing': (client, { name }) => client.openFile(name),
  'a write without an open': (client, file) =>
    client.mds.call(op.PUTFH(file), op.WRITE({ ...anonymous, stability: 'fileSync', data: Buffer.from('x') })),
  'a change of mode': (client, file) =>
    client.mds.call(op.PUTFH(file), op.SETATTR({ ...anonymous, attributes: packAttributes({ mode: 0o600 }) })),
  'an extended attribute': (client, file) =>
    client.mds.call(op.PUTFH(file), op.SETXATTR({ how: 'either', name: 'a', value: '' })),
  'a new link': (client, file) =>
    client.mds.call(op.PUTFH(file), op.SAVEFH(), op.PUTROOTFH(), op.LINK({ name: uniqueName() })),
  'a rename': (client, { name }) =>
    client.mds.call(op.PUTROOTFH(), op.SAVEFH(), op.RENAME({ from: name, to: uniqueName() })),
  'a removal': (client, { name }) => client.remove(name),
  async 'a COPY into it'(client, file) {
    const source = await putFile(client, uniqueName(), 10);
    const range = { ...anonymous, sourceStateid: ANONYMOUS_STATEID, sourceOffset: 0n, length: 0n };
    const copy = op.COPY({ ...range, isConsecutive: true, isSynchronous: true, sourceServers: [] });
    return client.mds.call(op.PUTFH(source), op.SAVEFH(), op.PUTFH(file), copy);
  },
};

test.each(Object.keys(CONFLICTS))('%s waits for the return of a read delegation', async (name) => {
  const [client, rival] = [await holder(), await other()];
  const file = await open(client, uniqueName(), 'read');
  expect(file.delegation.kind).toBe('read');
  await getFile(rival, file.name);
  expect(client.recalls).toEqual([]);

  expect(await statusOf(CONFLICTS[name](rival, file))).toBe('DELAY');
  await eventually(() => expect(client.recalls).toEqual([file.delegation.stateid]));
  await giveBack(client, file);
  expect(await statusOf(CONFLICTS[name](rival, file))).toBe('OK');
});

test('a file that was recalled, or that another client writes, is not delegated', async () => {
  const [client, rival] = [await holder(), await other()];
  const file = await open(client, uniqueName(), 'both');
  const reading = patiently(() => getFile(rival, file.name));
  await eventually(() => client.recalls.length > 0);
  await giveBack(client, file);
  await reading;
  const written = await rival.openFile(uniqueName(), { create: {} });
  const wanting = (target) =>
    client.mds.call(op.PUTFH(target), op.WANT_DELEGATION({ want: WANT.read, claim: { kind: 'handle' } }));
  for (const target of [file, written]) expect((await wanting(target))[1].why.kind).toBe('contention');
  await written.close();
  expect((await wanting(written))[1].kind).toBe('read');
});

test('data servers honour a delegation that stands in for an open, until it is revoked', async () => {
  const [client, rival] = [await holder(), await other()];
  const file = await open(client, uniqueName(), 'both', WANT.insteadOfOpen);
  expect([file.stateid, file.flags & OPEN_FLAGS.noOpenStateid]).toEqual([ANONYMOUS_STATEID, OPEN_FLAGS.noOpenStateid]);
  const { stateid } = file.delegation;
  const opened = new OpenFile(client, file.filehandle, stateid);
  const { stripes } = await opened.getLayout('readWrite');
  for (const server of new Set(stripes)) keepAlive({ mds: await client.dataServer(server) });
  expect(await atDataServers(client, opened, writeWith(stateid))).toEqual(['OK', 'OK']);
  expect(await atDataServers(client, opened, writeWith(stateid), { uid: 7, gid: 7, groups: [] })).toEqual([
    'ACCESS',
    'ACCESS',
  ]);

  await patiently(() => rival.openFile(file.name));
  for (const stepAt of [writeWith(stateid), readWith(stateid)])
    expect(await atDataServers(client, opened, stepAt)).toEqual(['BAD_STATEID', 'BAD_STATEID']);
  expect(await statusOf(giveBack(client, file))).toBe('DELEG_REVOKED');
  const flags = async (sequence) => {
    const step = op.SEQUENCE({ sessionId: client.mds.id, sequence, slot: 15, highestSlot: 15, cacheThis: false });
    return (await sendCompound(client.mds.connection, client.mds.envelope, [step]))[0].flags;
  };
  expect(await flags(1)).toBe(SEQUENCE_FLAGS.delegationRevoked);
  await client.mds.call(op.FREE_STATEID({ stateid }));
  expect(await flags(2)).toBe(0);
});

test("another client is told the holder's size and times, and the times outlast the delegation", async () => {
  const [client, rival] = [await holder(), await other()];
  const file = await open(client, uniqueName(), 'both', WANT.times);
  expect(file.delegation.kind).toBe('writeWithTimes');
  const { change } = await client.attributes(file.filehandle, 'change');
  const [early, late] = [timeOfNs(5n), timeOfNs(7n)];
  Object.assign(client.cached, { size: 9n, change: change + 1n, delegatedModifyTime: early });
  const seen = await rival.attributes(file.filehandle, 'size', 'change', 'modifyTime');
  expect(seen).toMatchObject({ size: 9n, modifyTime: early });
  expect(seen.change).toBeGreaterThan(change);

  const setTimes = (by, stateid) =>
    by.mds.call(op.PUTFH(file), op.SETATTR({ stateid, attributes: packAttributes({ delegatedModifyTime: late }) }));
  expect(await statusOf(setTimes(rival, ANONYMOUS_STATEID))).toBe('BAD_STATEID');
  await setTimes(client, file.delegation.stateid);
  await giveBack(client, file);
  expect(await rival.attributes(file.filehandle, 'size', 'modifyTime')).toEqual({ size: 0n, modifyTime: late });
  expect(client.recalls).toEqual([]);
});

test('a client at its limit gets no more, and is asked to keep half', async () => {
  const client = await holder();
  const kinds = [];
  while (kinds.length < 5) kinds.push((await open(client, uniqueName(), 'read', WANT.any)).delegation.kind);
  expect(kinds).toEqual(['read', 'read', 'read', 'read', 'refused']);
  await eventually(() => expect(client.trims).toEqual([2]));
});

test('after a restart only delegated files wait, and only what was held can be reclaimed', async () => {
  const own = await startCluster({ flags: ['--lease', 30] });
  const owner = uniqueName();
  const before = await holder(own, { owner });
  const [held, returned] = [await open(before, 'held', 'both'), await open(before, 'returned', 'both')];
  const granted = await before.attributes(held.filehandle, 'change');
  await before.mds.call(op.PUTFH(held), op.SETATTR({ ...anonymous, attributes: packAttributes({ mode: 0o666 }) }));
  await giveBack(before, returned);
  await own.restart();

  const rival = await other(own);
  expect(await statusOf(rival.openFile('held', { access: 'read' }))).toBe('GRACE');
  await rival.openFile('returned');
  const kinds = [];
  const after = await holder(own, { owner }, async (client) => {
    for (const { filehandle } of [held, returned])
      kinds.push(
        (await open(client, '', 'both', 0, { kind: 'previous', delegationType: 'write' }, filehandle)).delegation.kind,
      );
  });
  expect(kinds).toEqual(['write', 'none']);
  Object.assign(after.cached, granted);
  const changeNow = () => rival.attributes(held.filehandle, 'change');
  expect(await changeNow()).toEqual(await changeNow());
  expect(await statusOf(rival.openFile('held', { access: 'read' }))).toBe('DELAY');
  await eventually(() => after.recalls.length === 1);
});
