import { ALL_ONES, packAttributes, SHARE, WANT } from '@weft/nfs';
import { op, Session, sendCompound } from '@weft/nfs-client';
import { connect } from '@weft/rpc';
import { beforeAll, describe, expect, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { WEFT_BIN } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { ExportsFile } from '../../support/exports-file.ts';
import { Scope } from '../../support/scope.ts';
import {
  atDataServers,
  createWithLayout,
  lock,
  mount,
  ROOT,
  readWith,
  reclaimOpen,
  sessionOptions,
  startCluster,
  statusOf,
  uniqueName,
  unlock,
} from './clients.ts';
import { lockHost, mount3 } from './nfs3.ts';
import { mount42, newFile, on } from './offloads.ts';

const LIMITS = {
  'clients-per-address': 6,
  'unconfirmed-per-address': 3,
  'sessions-per-client': 2,
  'reply-cache-bytes': '1M',
  grants: 4,
  stateids: 120,
  'opens-per-client': 16,
  'layouts-per-client': 8,
  'locks-per-client': 3,
  'locked-ranges-per-client': 5,
  'lock-waiters-per-client': 1,
  'owners-per-client': 4,
  'copy-stateids-per-client': 2,
  'xattr-bytes': '1K',
  'xattr-bytes-per-file': '2K',
};

let cluster;
beforeAll(async () => {
  const flags = Object.entries(LIMITS).map(([name, value]) => `--max-${name}=${value}`);
  cluster = await startCluster({ flags: ['--nfs3', '--rpcbind-port', 0, ...flags] });
});

/** The options of a client at an address that nobody else has. */
const elsewhere = async () => ({ localAddress: await loopbackAddress() });

/** How many times `step` succeeds, and the status that ends that. */
async function untilRefused(step) {
  for (let count = 0; count < 200; count++) {
    const status = await statusOf(step(count));
    if (status !== 'OK') return [count, status];
  }
  return ['never refused'];
}

async function callerAt(server, options, minorVersion) {
  const connection = await connect(server, options);
  Scope.current.defer(() => connection.close());
  return (...steps) => sendCompound(connection, { minorVersion, credential: ROOT }, steps);
}

const exchange = () =>
  op.EXCHANGE_ID({ owner: uniqueName(), verifier: 'one boot', flags: 0, protection: { kind: 'none' } });

function createSession({ clientId, sequence }) {
  const sizes = { headerPadBytes: 0, maxRequestBytes: 8192, maxReplyBytes: 8192, maxCachedReplyBytes: 1920 };
  const fore = { ...sizes, maxOperations: 8, slots: 64 };
  return op.CREATE_SESSION({
    clientId,
    sequence,
    flags: 0,
    fore,
    back: fore,
    callbackProgram: 1,
    callbackSecurity: [],
  });
}

async function client40(options) {
  const call = await callerAt(cluster, options, 0);
  const callbacks = { callbackProgram: 1, callbackAddress: { netid: '', address: '' }, ident: 0 };
  const [proposal] = await call(op.SETCLIENTID({ owner: uniqueName(), verifier: 'one boot', ...callbacks }));
  await call(op.SETCLIENTID_CONFIRM(proposal));
  const open = (name) => {
    const owner = { clientId: proposal.clientId, name };
    const creation = { kind: 'unchecked', attributes: packAttributes({}) };
    const claim = { kind: 'name', name: 'of 4.0' };
    return call(op.PUTROOTFH(), op.OPEN({ seqid: 0, access: SHARE.read, deny: 0, owner, creation, claim }), op.GETFH());
  };
  return { call, open };
}

const isLogged = (name) => eventually(() => expect(cluster.logs()).toContain(`"limit":"--max-${name}"`));

describe('clients and sessions', () => {
  test.each([
    ['the mds', 0],
    ['a data server', 1],
  ])('at %s, an address that makes up clients keeps no other out', async (_, offset) => {
    const [server, greedy] = [{ host: cluster.host, port: cluster.port + offset }, await elsewhere()];
    const sessions = [];
    const join = async (from) => sessions.push(await Session.open(server, sessionOptions(from)));
    Scope.current.defer(() => Promise.all(sessions.map((session) => session.close())));
    expect(await untilRefused(() => join(greedy))).toEqual([6, 'DELAY']);
    await join(await elsewhere());
    await sessions[0].close();
    await join(greedy);
    await isLogged('clients-per-address');
  });

  test("unconfirmed clients displace their own address's oldest, and nobody else's", async () => {
    const greedy = await elsewhere();
    const [flood, other] = [await callerAt(cluster, greedy, 1), await callerAt(cluster, await elsewhere(), 1)];
    const [[waiting], [first]] = [await other(exchange()), await flood(exchange())];
    expect(await untilRefused(() => flood(exchange()))).toEqual(['never refused']);
    expect(await statusOf(flood(createSession(first)))).toBe('STALE_CLIENTID');
    expect(await statusOf(other(createSession(waiting)))).toBe('OK');
    await mount(cluster, greedy);
    expect(cluster.logs().match(/--max-unconfirmed-per-address/g)).toHaveLength(1);
  });

  test('a client has only so many sessions, and they have few slots when the reply cache is short', async () => {
    const call = await callerAt(cluster, await elsewhere(), 1);
    const [{ clientId, sequence }] = await call(exchange());
    const slots = [];
    const create = async (index) => {
      const [{ fore }] = await call(createSession({ clientId, sequence: sequence + index }));
      slots.push(fore.slots);
    };
    expect(await untilRefused(create)).toEqual([2, 'NOSPC']);
    expect(slots.filter((count) => count < 4 || count > 8)).toEqual([]);
  });
});

describe('state', () => {
  test('past its opens a client creates nothing, and past its address’s share others still open', async () => {
    const [greedy, prefix] = [await elsewhere(), uniqueName()];
    const [clients, files] = [[], []];
    while (clients.length < 4) clients.push(await mount(cluster, greedy));
    const openAll = (client) =>
      untilRefused(async () => files.push(await client.openFile(`${prefix} ${files.length}`, { create: {} })));
    const outcomes = [];
    for (const client of clients) outcomes.push(await openAll(client));
    expect(outcomes).toEqual([16, 16, 16, 12].map((count) => [count, 'NOSPC']));

    const other = await mount(cluster, await elsewhere());
    expect(await statusOf(other.openFile(`${prefix} ${files.length}`))).toBe('NOENT');
    await clients[0].openFile(`${prefix} 0`, { access: 'read' });
    await files[0].close();
    expect(await openAll(clients[0])).toEqual([1, 'NOSPC']);
    await (await other.openFile(`${prefix} 0`)).close();
    await isLogged('address-percent');
    await Promise.all(files.slice(1).map((file) => file.close()));
  });

  test('past its layouts a client does I/O at the mds, and a data server that forgets grants asks again', async () => {
    const client = await mount(cluster, await elsewhere());
    const files = [];
    const write = async (index) => {
      const file = await createWithLayout(client);
      await file.write(0n, Buffer.alloc(100_000, index));
      files.push(file);
    };
    expect(await untilRefused(write)).toEqual([8, 'LAYOUTUNAVAILABLE']);
    await isLogged('grants');
    for (const [index, file] of files.entries())
      expect((await file.read(0n, 200_000)).equals(Buffer.alloc(100_000, index))).toBe(true);
    const { data, read } = await newFile(client, 10).then(async (file) => ({ ...file, read: await file.read(0n, 20) }));
    expect(read).toEqual(data);
    await Promise.all(files.map((file) => file.close()));
    await (await createWithLayout(client)).close();
  });

  test('lock owners and ranges are counted, and what makes no more of them is allowed', async () => {
    const [client, other, name] = [await mount(cluster, await elsewhere()), await mount(cluster), uniqueName()];
    const file = await client.openFile(name, { create: {} });
    const at = (index, owner = '0') => lock(client, file, { offset: BigInt(10 * index), length: 5n, owner });
    expect(await untilRefused((index) => at(index, `${index}`))).toEqual([3, 'DELAY']);
    expect(await untilRefused((index) => at(3 + index))).toEqual([2, 'DELAY']);
    const stateid = await lock(client, file, { offset: 5n, length: 1n, owner: '0' });
    expect(await statusOf(unlock(client, file, stateid, { offset: 1n, length: 1n }))).toBe('DELAY');
    const same = await other.openFile(name);
    expect(await statusOf(lock(other, same, { offset: 1n, length: 1n }))).toBe('DENIED');
    await lock(other, same, { offset: 50n });
    await unlock(client, file, stateid);
    expect(await untilRefused((index) => at(3 + (index % 2)))).toEqual(['never refused']);
    await Promise.all([file.close(), same.close()]);
  });

  test('a client is told of only so many of the locks that it waits for', async () => {
    const notified = [];
    const callbacks = { CB_NOTIFY_LOCK: ({ owner }) => void notified.push(owner.name) };
    const [holder, waiter, name] = [await mount(cluster), await mount(cluster, { callbacks }), uniqueName()];
    const [held, wanted] = [await holder.openFile(name, { create: {} }), await waiter.openFile(name)];
    for (const owners of [['first', 'second'], ['third']]) {
      const stateid = await lock(holder, held);
      for (const owner of owners)
        expect(await statusOf(lock(waiter, wanted, { type: 'blockingWrite', owner }))).toBe('DENIED');
      await unlock(holder, held, stateid);
    }
    await eventually(() => expect(notified).toEqual(['first', 'third']));
    await Promise.all([held.close(), wanted.close()]);
  });

  test('an NFSv3 host has only so many locks and waiters, and another is still served', async () => {
    const file = await (await mount3(cluster)).create(uniqueName());
    const [greedy, other] = [lockHost(cluster, 'greedy', await loopbackAddress()), lockHost(cluster, 'other')];
    const byte = (process) => ({ range: { process, offset: BigInt(process), length: 1n } });
    const statuses = [];
    for (const process of [1, 2, 3, 4]) statuses.push(await greedy.lock(file, byte(process)));
    expect([...statuses, await other.lock(file, byte(4))]).toEqual([
      'granted',
      'granted',
      'granted',
      'noLocks',
      'granted',
    ]);
    const waits = [8, 9].map((process) => greedy.lock(file, { range: { process }, blocks: true }));
    expect((await Promise.all(waits)).sort()).toEqual(['blocked', 'noLocks']);
    await greedy.unlock(file, byte(1));
    expect(await greedy.lock(file, byte(5))).toBe('granted');
  });

  test('an NFSv4.0 client has only so many owners', async () => {
    const from = await elsewhere();
    const [greedy, other] = [await client40(from), await client40(from)];
    expect(await untilRefused((index) => greedy.open(`${index}`))).toEqual([4, 'RESOURCE']);
    expect(await statusOf(other.open('0'))).toBe('OK');
  });

  test('a further copy stateid displaces the oldest', async () => {
    const file = await newFile(await mount42(cluster, await elsewhere()));
    const notices = [];
    for (const _ of [1, 2, 3])
      notices.push(await on(file, 'COPY_NOTIFY', { destination: { kind: 'name', name: 'x' } }));
    const statuses = notices.map(({ stateid }) => statusOf(on(file, 'READ', { stateid, offset: 0, count: 1 })));
    expect(await Promise.all(statuses)).toEqual(['BAD_STATEID', 'OK', 'OK']);
  });

  test("a file's extended attributes have a size each and a size together", async () => {
    const file = await newFile(await mount42(cluster, await elsewhere()));
    const set = (name, bytes) => statusOf(on(file, 'SETXATTR', { how: 'either', name, value: 'v'.repeat(bytes) }));
    expect([await set('a', 1025), await set('a', 1024), await set('b', 1024), await set('b', 900)]).toEqual([
      'XATTR2BIG',
      'OK',
      'XATTR2BIG',
      'OK',
    ]);
  });
});

describe("another client's state", () => {
  test('IDs do not follow from one another', async () => {
    const from = await elsewhere();
    const clients = [await mount(cluster, from), await mount(cluster, from)];
    const files = await Promise.all(clients.map((client) => client.openFile(uniqueName(), { create: {} })));
    const [a, b] = clients.map(({ mds }) => mds.server.clientId);
    expect(a >> 24n).not.toBe(b >> 24n);
    const [first, second] = files.map(({ stateid }) => stateid.other);
    expect(first.slice(0, 4)).toBe(second.slice(0, 4));
    expect(first.slice(4, 9)).not.toBe(second.slice(4, 9));
  });

  test('a stateid that has leaked is of no use to another client', async () => {
    const from = await elsewhere();
    const [victim, thief, older] = [await mount42(cluster, from), await mount42(cluster, from), await client40(from)];
    const file = await createWithLayout(victim);
    const locked = await lock(victim, file);
    const [, notice] = await victim.mds.call(
      op.PUTFH(file),
      op.COPY_NOTIFY({ ...file, destination: { kind: 'name', name: 'x' } }),
    );
    await (await thief.openFile(file.name)).getLayout('read');
    const whole = { offset: 0n, length: ALL_ONES };
    const steps = [
      op.READ({ ...file, offset: 0n, count: 1 }),
      op.CLOSE({ ...file, seqid: 0 }),
      op.LOCKU({ type: 'write', seqid: 0, stateid: locked, ...whole }),
    ];
    const later = [
      op.FREE_STATEID({ stateid: locked }),
      op.OFFLOAD_CANCEL(notice),
      op.LAYOUTRETURN({
        reclaim: false,
        type: 'files',
        ioMode: 'any',
        scope: { kind: 'file', ...whole, stateid: file.layout.stateid, body: '' },
      }),
    ];
    const statuses = await Promise.all([
      ...[...steps, ...later].map((step) => statusOf(thief.mds.call(op.PUTFH(file), step))),
      ...steps.map((step) => statusOf(older.call(op.PUTFH(file), step))),
      atDataServers(thief, file, readWith(file.stateid)),
      thief.mds.call(op.TEST_STATEID({ stateids: [file.stateid, locked] })),
    ]);
    expect(statuses.flat(2)).toEqual(Array(13).fill('BAD_STATEID'));
    expect(await victim.mds.call(op.TEST_STATEID({ stateids: [file.stateid, locked] }))).toEqual([['OK', 'OK']]);
  });
});

describe('what a client was promised', () => {
  const rules = (access) => ({ '/': [{ clients: '127.0.0.0/8', access }] });
  let exported;
  let small;
  beforeAll(async () => {
    exported = await ExportsFile.create(rules('read-write'));
    const flags = ['--max-stateids=16', '--max-locked-ranges=8', '--nfs3', '--rpcbind-port', 0, ...exported.flags];
    small = await startCluster({ dataServers: 1, flags });
  });

  test('after a restart, addresses reclaim all that they had, in whatever order they come', async () => {
    const hosts = [];
    for (const [opens, ranges] of [
      [7, 4],
      [3, 2],
    ]) {
      const options = sessionOptions(await elsewhere());
      const [client, files] = [await mount(small, options), []];
      while (files.length < opens) files.push(await client.openFile(uniqueName(), { create: {} }));
      const lockAll = (holder, file, reclaim) =>
        untilRefused((index) => lock(holder, file, { offset: BigInt(2 * index), length: 1n, reclaim }));
      expect(await lockAll(client, files[0], false)).toEqual([ranges, 'DELAY']);
      hosts.push({ options, files, ranges });
    }
    await small.restart();
    const reclaimed = [];
    for (const { options, files, ranges } of hosts.reverse()) {
      await mount(small, options, async (client) => {
        for (const file of files) reclaimed.push(await reclaimOpen(client, file));
        for (let index = 0; index < ranges; index++)
          await lock(client, reclaimed.at(-files.length), { offset: BigInt(2 * index), length: 1n, reclaim: true });
      });
    }
    expect(reclaimed).toHaveLength(10);
    await Promise.all(reclaimed.map((file) => file.close()));
  });

  test('an NFSv3 host that waits is not given a lock that the rules have since forbidden', async () => {
    const file = await (await mount3(small)).create(uniqueName());
    const [holder, waiter] = [lockHost(small, 'holder'), lockHost(small, 'waiter')];
    const range = { length: 10n };
    await holder.lock(file, { range });
    // With this it would keep a lock that it could not be told of.
    await waiter.lock(file, { range: { offset: 100n } });
    expect(await waiter.lock(file, { range, blocks: true })).toBe('blocked');
    await exported.change(small, rules('read-only'));
    await holder.unlock(file);
    await exported.change(small, rules('read-write'));
    expect(await holder.lock(file, { range })).toBe('granted');
  });
});

test('with the default counts and a small heap, a client with long names is refused before memory runs out', async () => {
  const small = await startCluster({ dataServers: 1, weft: [process.execPath, '--max-old-space-size=128', WEFT_BIN] });
  const greedy = await mount(small, { ...(await elsewhere()), limits: { maxOperations: 101 } });
  const file = await greedy.openFile(uniqueName(), { create: {} });
  const open = () =>
    op.OPEN({
      ...{ seqid: 0, access: SHARE.read | WANT.noDelegation, deny: 0, creation: undefined, claim: { kind: 'handle' } },
      owner: { clientId: 0n, name: uniqueName().padEnd(1024) },
    });
  let refusals = 0;
  for (let calls = 0; calls < 2000 && refusals < 200; calls++)
    if ((await statusOf(greedy.mds.call(op.PUTFH(file), ...Array.from({ length: 99 }, open)))) === 'NOSPC') refusals++;
  expect(refusals).toBe(200);
  expect(small.logs()).toMatch(/"limit":"--max-heap-percent".*"of":"--max-stateids"/);
  const other = await createWithLayout(await mount(small, await elsewhere()));
  await other.write(0n, Buffer.from('served'), 'fileSync');
  expect(String(await other.read(0n, 6))).toBe('served');
});
