import { SHARE } from '@weft/nfs';
import { LOCK_MANAGER, PORT_MAPPER, STATUS_MONITOR } from '@weft/nfs3';
import { answererOf, DatagramPort, programOf } from '@weft/rpc';
import { beforeAll, expect, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { eventually } from '../../support/eventually.ts';
import { Scope } from '../../support/scope.ts';
import { lock, mount, startCluster, statusOf, uniqueName } from './clients.ts';
import { byDatagram, lockHost, mount3 } from './nfs3.ts';

let cluster;
let client;
beforeAll(async () => {
  cluster = await startCluster({ flags: ['--nfs3', '--lease', 2] });
  client = await mount3(cluster);
});

/** A host with an address of its own, where it answers for rpcbind, its lock manager and its monitor, and keeps what it hears. */
async function listeningHost(server, name, answer = 'granted') {
  const address = await loopbackAddress();
  const heard = [];
  const port = await DatagramPort.bind({ host: address, port: 111 }, () => true);
  Scope.current.defer(() => port.close());
  const keep = (procedure, _call, run) => {
    if (procedure !== 'GETPORT') heard.push(procedure);
    return run();
  };
  const host = lockHost(server, name, address);
  const handlers = {
    GRANTED: ({ cookie }) => ({ cookie, status: answer }),
    GRANTED_MSG: ({ cookie }) => void host.call('GRANTED_RES', { cookie, status: answer }),
    LOCK_RES: ({ status }) => void heard.push(status),
  };
  port.handler = answererOf([
    programOf(PORT_MAPPER, { GETPORT: () => 111 }, keep),
    programOf(LOCK_MANAGER, handlers, keep),
    programOf(STATUS_MONITOR, { NOTIFY: ({ host }) => void heard.push(host) }, keep),
  ]);
  return { ...host, address, heard };
}

test('hosts and NFSv4 clients share one table, and see who is in the way', async () => {
  const [name, a, b] = [uniqueName(), lockHost(cluster, 'a'), lockHost(cluster, 'b')];
  const file = await client.create(name);
  expect(await a.lock(file, { range: { offset: 10n, length: 5n } })).toBe('granted');
  expect(await b.test(file)).toMatchObject({ kind: 'denied', isExclusive: true, process: 7, offset: 10n, length: 5n });
  const newer = await mount(cluster);
  const opened = await newer.openFile(name);
  expect(await statusOf(lock(newer, opened))).toBe('DENIED');
  await lock(newer, opened, { length: 10n });
  expect([await a.unlock(file), await b.lock(file), await b.lock(file, { range: { offset: 10n } })]).toEqual([
    'granted',
    'denied',
    'granted',
  ]);
  expect([
    await a.lock({ handle: 'bad' }),
    await a.lock(file, { range: { offset: 2n ** 64n - 1n, length: 2n } }),
  ]).toEqual(['staleHandle', 'tooLarge']);
});

test.each(['lock', 'lockByMessage'])(
  'a host that waits with %s is given the lock, and one that refuses it loses it',
  async (how) => {
    const file = await client.create(uniqueName());
    const [holder, quitter] = [lockHost(cluster, 'holder'), lockHost(cluster, 'quitter')];
    const [refuser, waiter] = [
      await listeningHost(cluster, 'refuser', 'denied'),
      await listeningHost(cluster, 'waiter'),
    ];
    await holder.lock(file);
    expect([
      await quitter.lock(file, { blocks: true }),
      await quitter.cancel(file),
      await quitter.cancel(file),
    ]).toEqual(['blocked', 'granted', 'denied']);
    for (const host of [refuser, waiter]) await host[how](file, { blocks: true });
    await holder.unlock(file);
    const expected = how === 'lock' ? ['GRANTED'] : ['LOCK_RES', 'blocked', 'GRANTED_MSG'];
    await eventually(() =>
      expect([refuser.heard, waiter.heard].map((heard) => heard.toSorted())).toEqual([
        expected.toSorted(),
        expected.toSorted(),
      ]),
    );
    expect([await holder.lock(file), await waiter.unlock(file), await holder.lock(file)]).toEqual([
      'denied',
      'granted',
      'granted',
    ]);
  },
);

test('a short wait ends with the reply, for a host that cannot be called', async () => {
  const [file, holder] = [await client.create(uniqueName()), lockHost(cluster, 'holder')];
  await holder.lock(file);
  const waiting = lockHost(cluster, 'hidden').lock(file, { blocks: true });
  await holder.unlock(file);
  expect([await waiting, await holder.lock(file)]).toEqual(['granted', 'denied']);
});

test('an upgrade that cannot be announced leaves its owner a lock', async () => {
  const file = await client.create(uniqueName());
  const [upgrader, reader] = [await listeningHost(cluster, 'upgrader', 'denied'), lockHost(cluster, 'reader')];
  for (const host of [upgrader, reader]) await host.lock(file, { isExclusive: false });
  expect(await upgrader.lock(file, { blocks: true })).toBe('blocked');
  await reader.unlock(file);
  await eventually(() => upgrader.heard.length > 0);
  expect([await reader.lock(file), await upgrader.lock(file)]).toEqual(['denied', 'granted']);
});

test('a share binds opens and the I/O of other addresses', async () => {
  const [name, address] = [uniqueName(), await loopbackAddress()];
  const file = await client.create(name);
  const [sharer, newer] = [lockHost(cluster, 'sharer', address), await mount(cluster)];
  const modes = { access: SHARE.both, deny: SHARE.write };
  expect([await sharer.share(file, modes), await lockHost(cluster, 'other').share(file, modes)]).toEqual([
    'granted',
    'denied',
  ]);
  expect([await statusOf(newer.openFile(name)), await statusOf(client.write(file, 'x'))]).toEqual([
    'SHARE_DENIED',
    'ACCESS',
  ]);
  await (await mount3(cluster, { localAddress: address })).write(file, 'x');
  await sharer.unshare(file, modes);
  expect(await statusOf(client.write(file, 'x'))).toBe('OK');
});

test('locks go when their own host has restarted, or is evicted', async () => {
  const [file, address, rival] = [
    await client.create(uniqueName()),
    await loopbackAddress(),
    lockHost(cluster, 'rival'),
  ];
  const host = lockHost(cluster, 'box', address);
  const notify = (name, state, localAddress) =>
    byDatagram(cluster, STATUS_MONITOR, 'NOTIFY', { host: name, state }, { localAddress });
  await host.lock(file);
  for (const args of [
    ['box', 3, undefined],
    ['neighbour', 3, address],
    ['box', 1, address],
  ])
    await notify(...args);
  expect((await rival.test(file)).kind).toBe('denied');
  await notify('box.example', 3, address);
  expect((await rival.test(file)).kind).toBe('granted');

  await host.lock(file, { hostState: 3 });
  const listed = (await cluster.json('clients')).clients.find((each) => each.address === address);
  expect(listed).toMatchObject({ version: '3', locks: 1 });
  await cluster.json('clients', '--evict', listed.id);
  expect((await rival.test(file)).kind).toBe('granted');
});

test("a new lock that overtakes the notice of its host's restart does not save the old ones", async () => {
  const [old, fresh, rival] = [
    await client.create(uniqueName()),
    await client.create(uniqueName()),
    lockHost(cluster, 'rival'),
  ];
  for (const [name, hostState] of [
    ['with a state', 1],
    ['as after a reclaim', 0],
  ]) {
    const host = lockHost(cluster, name);
    expect([await host.lock(old, { hostState }), await host.lock(fresh, { hostState: 3, isExclusive: false })]).toEqual(
      ['granted', 'granted'],
    );
    await byDatagram(cluster, STATUS_MONITOR, 'NOTIFY', { host: name, state: 3 });
    expect((await rival.test(old)).kind, name).toBe('granted');
  }
});

test('after a restart hosts are told to reclaim, and I/O waits where a share may come back', async () => {
  const own = await startCluster({ flags: ['--nfs3', '--lease', 4, '--nfs3-name', 'files.example'] });
  const before = await mount3(own);
  const [locked, shared, plain] = [
    await before.create('locked'),
    await before.create('shared'),
    await before.create('plain'),
  ];
  const [host, rival] = [await listeningHost(own, 'host'), lockHost(own, 'rival')];
  const modes = { access: SHARE.read, deny: SHARE.write };
  await host.lock(locked);
  await host.share(shared, modes);
  await own.restart();

  const after = await mount3(own);
  const writing = statusOf(after.write(shared, 'x'));
  await after.write(plain, 'x');
  expect([await rival.lock(locked), await rival.lock(locked, { reclaim: true }), await rival.lock(plain)]).toEqual([
    'inGrace',
    'failed',
    'granted',
  ]);
  await eventually(() => expect(host.heard).toEqual(['NOTIFY', 'files.example']));
  expect([await host.lock(locked, { reclaim: true }), await host.share(shared, { ...modes, reclaim: true })]).toEqual([
    'granted',
    'granted',
  ]);
  expect(await writing).toBe('ACCESS');
  expect(await rival.lock(locked)).toBe('denied');
});
