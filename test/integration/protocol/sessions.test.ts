import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import { ANONYMOUS_STATEID, EXCHANGE_FLAGS, packAttributes, SEQUENCE_FLAGS } from '@weft/nfs';
import { op, Session, sendCompound } from '@weft/nfs-client';
import { connect } from '@weft/rpc';
import { nothing } from '@weft/xdr';
import { beforeAll, describe, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { createWithLayout, lock, mount, ROOT, sessionOptions, startCluster, statusOf, uniqueName } from './clients.ts';

let cluster;
beforeAll(async () => {
  cluster = await startCluster();
});

/** Sends on a slot that the session's own calls leave for last. */
function onSpareSlot(session, { sequence, cacheThis = true, connection = session.connection }, ...steps) {
  const first = op.SEQUENCE({ sessionId: session.id, sequence, slot: 15, highestSlot: 15, cacheThis });
  return sendCompound(connection, session.envelope, [first, ...steps]);
}

const makeDirectory = (name) => [
  op.PUTROOTFH(),
  op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({}) }),
];
const bareOperation = (number) => ({ operation: { number, args: nothing, result: nothing }, args: undefined });

describe('exactly-once execution', () => {
  test('a retry gets the first reply, also on another connection', async () => {
    const { mds } = await mount(cluster);
    const steps = makeDirectory(uniqueName());
    const first = await onSpareSlot(mds, { sequence: 1 }, ...steps);
    const connection = await connect(cluster);
    expect(await onSpareSlot(mds, { sequence: 1, connection }, ...steps)).toEqual(first);
    expect(await statusOf(onSpareSlot(mds, { sequence: 2, connection }, ...steps))).toBe('EXIST');
    connection.close();
  });

  test('a retry of a request that was not to be cached does not run again', async () => {
    const client = await mount(cluster);
    const name = uniqueName();
    await onSpareSlot(client.mds, { sequence: 1, cacheThis: false }, ...makeDirectory(name));
    await client.remove(name);
    const retry = onSpareSlot(client.mds, { sequence: 1, cacheThis: false }, ...makeDirectory(name));
    expect(await statusOf(retry)).toBe('RETRY_UNCACHED_REP');
    expect(await statusOf(client.remove(name))).toBe('NOENT');
  });

  test('a retry that meets its original still running gets DELAY', async () => {
    const { mds } = await mount(cluster);
    const steps = makeDirectory(uniqueName());
    const both = [1, 2].map(() => statusOf(onSpareSlot(mds, { sequence: 1 }, ...steps)));
    expect(await Promise.all(both)).toEqual(['OK', 'DELAY']);
  });

  test('a sequence number out of order leaves the slot as it was', async () => {
    const { mds } = await mount(cluster);
    for (const sequence of [0, 2]) expect(await statusOf(onSpareSlot(mds, { sequence }))).toBe('SEQ_MISORDERED');
    expect(await statusOf(onSpareSlot(mds, { sequence: 1 }))).toBe('OK');
  });

  test('a change whose reply would not fit is not made', async () => {
    const client = await mount(cluster, { limits: { maxCachedReplyBytes: 100 } });
    const name = uniqueName();
    expect(await statusOf(onSpareSlot(client.mds, { sequence: 1 }, ...makeDirectory(name)))).toBe(
      'REP_TOO_BIG_TO_CACHE',
    );
    expect(await statusOf(client.remove(name))).toBe('NOENT');
  });
});

describe('client IDs', () => {
  test('each server has its role and an owner of its own', async () => {
    const client = await mount(cluster);
    const { layout } = await createWithLayout(client);
    const dataServers = await Promise.all(layout.stripes.slice(0, 2).map((server) => client.dataServer(server)));
    const servers = [client.mds, ...dataServers].map(({ server }) => server);
    const { metadataServer, dataServer, supportsReferrals } = EXCHANGE_FLAGS;
    expect(servers.map(({ flags }) => flags)).toEqual([metadataServer | supportsReferrals, dataServer, dataServer]);
    expect(new Set(servers.map(({ serverMajorId }) => serverMajorId)).size).toBe(3);
  });

  test('a client that restarts loses its opens and locks at once', async () => {
    const owner = uniqueName();
    const before = await mount(cluster, { owner });
    const file = await createWithLayout(before, uniqueName(), { deny: 'write' });
    await lock(before, file);
    const after = await mount(cluster, { owner });
    expect(await statusOf(lock(after, await after.openFile(file.name)))).toBe('OK');
    expect(await statusOf(before.mds.call())).toBe('BADSESSION');
  });

  test.each([
    ['ENCR_ALG_UNSUPP', { kind: 'ssv', hashes: ['h'], ciphers: ['c'], window: 1, handles: 1 }],
    ['INVAL', { kind: 'ssv', hashes: [], ciphers: ['c'], window: 1, handles: 1 }],
    ['INVAL', { kind: 'machine' }],
  ])('state protection is refused with %s', async (status, asked) => {
    const { mds } = await mount(cluster);
    const protection = { mustEnforce: [], mustAllow: [], ...asked };
    const exchange = op.EXCHANGE_ID({ owner: uniqueName(), verifier: '12345678', flags: 0, protection });
    expect(await statusOf(sendCompound(mds.connection, mds.envelope, [exchange]))).toBe(status);
    expect(await statusOf(mds.call(op.SET_SSV({ secret: '', digest: '' })))).toBe('INVAL');
  });

  test('a lost backchannel is flagged until a connection is bound to it', async () => {
    const { mds } = await mount(cluster, { callbacks: {} });
    const connection = await connect(cluster);
    mds.connection.close();
    let sequence = 0;
    const flags = async () => (await onSpareSlot(mds, { sequence: ++sequence, connection }))[0].flags;
    const down = SEQUENCE_FLAGS.callbackPathDown | SEQUENCE_FLAGS.sessionCallbackPathDown;
    await eventually(async () => (await flags()) === down);
    const bind = op.BIND_CONN_TO_SESSION({ sessionId: mds.id, direction: 'foreOrBoth', rdma: false });
    expect(await sendCompound(connection, mds.envelope, [bind])).toEqual([
      { sessionId: mds.id, direction: 'both', rdma: false },
    ]);
    expect(await flags()).toBe(0);
    connection.close();
  });
});

describe('minor versions', () => {
  test.each([
    [0, 'OP_ILLEGAL'],
    [3, 'MINOR_VERS_MISMATCH'],
  ])('a session in %i is refused with %s', async (minorVersion, status) => {
    expect(await statusOf(Session.open(cluster, sessionOptions({ minorVersion })))).toBe(status);
  });

  test("4.2's operations are illegal in 4.1, and need their arguments in 4.2", async () => {
    const [v1, v2] = await Promise.all([1, 2].map((minorVersion) => mount(cluster, { minorVersion })));
    for (let number = 59; number <= 75; number++) {
      const statuses = [v1, v2].map(({ mds }) => statusOf(mds.call(op.PUTROOTFH(), bareOperation(number))));
      expect(await Promise.all(statuses)).toEqual(['OP_ILLEGAL', 'BADXDR']);
    }
  });
});

describe('bad input', () => {
  test('arguments that are cut short get BADXDR', async () => {
    const { mds } = await mount(cluster);
    expect(await statusOf(mds.call(op.PUTROOTFH(), bareOperation(15)))).toBe('BADXDR');
  });

  test('a forged filehandle is refused', async () => {
    const { mds, root } = await mount(cluster);
    const otherFile = `${root.slice(0, 23)}\x02${root.slice(24)}`;
    expect(await statusOf(mds.call(op.PUTFH({ filehandle: otherFile })))).toBe('BADHANDLE');
  });

  test.each([
    ['an oversized record', 'ffffffff'],
    ['a record that is no message', '80000008 00000001 00000007'],
    ['an empty record', '80000000'],
  ])('%s closes its own connection and no other', async (_, hex) => {
    const client = await mount(cluster);
    const file = await createWithLayout(client);
    for (const { host, port } of [cluster, file.layout.stripes[0]]) {
      const socket = connectSocket({ host, port }).resume();
      socket.write(Buffer.from(hex.replaceAll(' ', ''), 'hex'));
      await once(socket, 'close');
    }
    await file.write(0n, Buffer.from('unharmed'));
    expect(String(await file.read(0n, 100))).toBe('unharmed');
  });

  test('AUTH_NONE acts as nobody', async () => {
    const client = await mount(cluster, { credential: undefined });
    const file = await client.openFile(uniqueName(), { create: {} });
    expect(await client.attributes(file.filehandle, 'owner', 'group')).toEqual({ owner: '65534', group: '65534' });
    const chown = op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes({ owner: '1' }) });
    expect(await statusOf(client.mds.call(op.PUTFH(file), chown))).toBe('PERM');
    expect(await statusOf(client.mds.callAs(ROOT, op.PUTFH(file), chown))).toBe('OK');
  });
});
