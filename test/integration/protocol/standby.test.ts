import { randomBytes } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { setImmediate } from 'node:timers/promises';
import { NfsError, packAttributes } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { Etcd3 } from 'etcd3';
import { describe, expect, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { mountDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { output } from '../../support/process.ts';
import { Scope } from '../../support/scope.ts';
import { freeze, startReplicated } from '../../support/standbys.ts';
import {
  contentOf,
  createWithLayout,
  keepAlive,
  lock,
  mount,
  patiently,
  reclaimOpen,
  statusOf,
  UNIT,
  uniqueName,
} from './clients.ts';

function start({ flags = [], anyPort = true, ...options } = {}) {
  return startReplicated({
    ...options,
    flags: ['--squash', 'none', ...(anyPort ? ['--any-port'] : []), ...flags],
    controlFlags: ['--slots', 6, '--stripe-unit', '64K'],
  });
}

function journalOf([etcd]) {
  const client = new Etcd3({ hosts: etcd.url, grpcOptions: { 'grpc.enable_http_proxy': 0 } });
  Scope.current.defer(() => client.close());
  const bounds = async () => ({
    trimmed: await client.get('/weft/trimmed').number(),
    last: await client.get('/weft/last').number(),
  });
  const untilEmpty = () => eventually(() => bounds().then(({ trimmed, last }) => trimmed === last));
  const flushed = async () =>
    Object.values(await client.getAll().prefix('/weft/keys/replicas/progress/').json()).map((each) => each.flushed);
  return { bounds, untilEmpty, flushed };
}

/** A new file, written through a layout to both data servers, and committed. */
async function writeStriped(client) {
  const data = randomBytes(3 * UNIT);
  const file = await patiently(() => createWithLayout(client));
  await file.write(0n, data);
  await file.close();
  return { name: file.name, filehandle: file.filehandle, data };
}

async function expectIntact(client, { name, filehandle, data }) {
  expect((await patiently(() => contentOf(client, name))).equals(data)).toBe(true);
  expect(await client.attributes(filehandle, 'size')).toEqual({ size: BigInt(data.length) });
}

const makeDirectory = (client, name) =>
  client.mds.call(
    op.PUTROOTFH(),
    op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({ mode: 0o755 }) }),
  );
const lookUp = (client, name) => statusOf(client.mds.call(op.PUTROOTFH(), op.LOOKUP({ name })));

/** Makes directories, eight at a time, until it is stopped or a call fails. */
function churn(client) {
  const names = [];
  let isStopped = false;
  const workers = Array.from({ length: 8 }, async () => {
    while (!isStopped) {
      const name = uniqueName();
      await makeDirectory(client, name);
      names.push(name);
    }
  });
  const outcomes = Promise.allSettled(workers);
  return {
    names,
    makes(count) {
      const goal = names.length + count;
      return eventually(() => names.length >= goal, { intervalMs: 5 });
    },
    /** Resolves to the failures. */
    async stop() {
      isStopped = true;
      return (await outcomes).flatMap(({ reason }) => reason ?? []);
    },
  };
}

async function expectNames(client, names) {
  const missing = [];
  for (let at = 0; at < names.length; at += 16) {
    const lookups = names
      .slice(at, at + 16)
      .map(async (name) => (await lookUp(client, name)) === 'OK' || missing.push(name));
    await Promise.all(lookups);
  }
  expect(missing).toEqual([]);
}

test('a standby that has only just caught up from a snapshot has every acknowledged name', async () => {
  const { etcd, first, addStandby } = await start();
  const client = await mount(first);
  const file = await writeStriped(client);
  const load = churn(client);
  await load.makes(500);
  await eventually(async () => (await journalOf(etcd).bounds()).trimmed > 0);

  const second = await addStandby();
  await first.process.kill();
  await rm(first.data, { recursive: true });
  await load.stop();
  expect(second.process.stderr).toContain('installed a snapshot');

  const after = await mount(second);
  await expectIntact(after, file);
  await expectNames(after, load.names);

  // The emptied one is a full copy again, and so can take its turn.
  first.respawn();
  await first.becomes('standby');
  const later = await writeStriped(after);
  await second.process.stop();
  const last = await mount(first);
  for (const each of [file, later]) await expectIntact(last, each);
  await expectNames(last, load.names);
});

test('without a peer to copy from, a server waits and says why once', async () => {
  const { etcd, first, addServer } = await start();
  const file = await writeStriped(await mount(first));
  await journalOf(etcd).untilEmpty();
  await first.process.stop();

  const second = await addServer();
  const complaints = () =>
    second.process.stderr.match(/lacks metadata that the journal no longer has.*none is running/g);
  await second.process.until(complaints);
  expect((await second.describe()).role).toBe('syncing');
  const waiting = mount(second);

  first.respawn();
  await second.becomes('standby');
  await expectIntact(await waiting, file);
  expect(complaints()).toHaveLength(1);
});

test('the journal waits for a standby that is away, up to its limit', async () => {
  const { etcd, first, addStandby } = await start({ flags: ['--journal-limit', 1] });
  const journal = journalOf(etcd);
  const second = await addStandby();
  const client = await mount(first);
  await second.process.stop();
  await makeDirectory(client, 'missed');
  const missed = (await journal.bounds()).last;
  // The active server reports its progress after it has trimmed what it may.
  await eventually(async () => (await journal.flushed()).includes(missed));
  expect((await journal.bounds()).trimmed).toBeLessThan(missed);

  const load = churn(client);
  await eventually(async () => (await journal.bounds()).trimmed > missed, { timeoutMs: 90_000 });
  expect(await load.stop()).toEqual([]);
  await journal.untilEmpty();
  second.respawn();
  await second.becomes('standby');
  expect(second.process.stderr).toContain('installed a snapshot');
  await first.process.stop();
  await expectNames(await mount(second), ['missed', ...load.names]);
});

test('export rules, layouts and callbacks work through a standby', async () => {
  const [localAddress, outsider] = [await loopbackAddress(), await loopbackAddress()];
  const { cluster, addStandby } = await start({ anyPort: false, flags: ['--allow', `${localAddress}/32`] });
  const standby = await addStandby();
  await expect(mount(standby, { localAddress: outsider, reservedPort: true })).rejects.toThrow('badCredential');
  await expect(mount(standby, { localAddress, reservedPort: false })).rejects.toThrow('tooWeak');

  const callbacks = { CB_LAYOUTRECALL: () => Promise.reject(new NfsError('NOMATCHING_LAYOUT')) };
  const client = await mount(standby, { localAddress, reservedPort: true, callbacks });
  await expectIntact(client, await writeStriped(client));
  const { name } = await createWithLayout(client);
  expect(JSON.stringify(await cluster.json('recall', `/${name}`))).toContain('NOMATCHING_LAYOUT');
});

describe('when the active server is lost', () => {
  /** Notes the time from the loss until a new file has been written through a layout and committed. */
  async function takeOver(standby, annotate, lose) {
    const lostAt = performance.now();
    await lose();
    await standby.becomes('active');
    const client = keepAlive(await mount(standby));
    const file = await writeStriped(client);
    await annotate(`take-over in ${Math.round(performance.now() - lostAt)} ms`);
    return { client, file };
  }

  test("locks are reclaimed, other files are served at once, and a dead client's lock goes with its lease", async ({
    annotate,
  }) => {
    const { first, addStandby } = await start({ flags: ['--lease', 6] });
    const second = await addStandby();
    const files = {};
    for (const owner of ['alive', 'dead']) {
      const client = keepAlive(await mount(second, { owner }));
      files[owner] = await client.openFile(owner, { create: {} });
      await lock(client, files[owner]);
    }
    const { client: other } = await takeOver(second, annotate, () => first.process.kill());

    const contested = { alive: await other.openFile('alive'), dead: await other.openFile('dead') };
    for (const file of Object.values(contested)) expect(await statusOf(lock(other, file))).toBe('GRACE');
    const reclaim = async (client) => lock(client, await reclaimOpen(client, files.alive), { reclaim: true });
    keepAlive(await mount(second, { owner: 'alive' }, reclaim));

    await eventually(async () => (await statusOf(lock(other, contested.dead))) === 'OK');
    expect(await statusOf(lock(other, contested.alive))).toBe('DENIED');
  });

  test('one that was frozen commits and grants nothing when it wakes, and stands by', async ({ annotate }) => {
    const { first, addStandby } = await start();
    const second = await addStandby();
    const [direct, relayed] = [await mount(first), await mount(second)];
    const open = await direct.openFile('open', { create: {} });
    const { file } = await takeOver(second, annotate, () => first.freeze());
    expect(relayed.mds.connection.isClosed).toBe(true);

    const late = Promise.allSettled([makeDirectory(direct, 'late'), open.getLayout('readWrite'), lock(direct, open)]);
    await setImmediate();
    first.wake();
    expect((await late).map(({ reason }) => reason?.message)).toEqual(Array(3).fill('the connection closed'));
    await first.becomes('standby');
    const client = await mount(first);
    expect(await lookUp(client, 'late')).toBe('NOENT');
    await expectIntact(client, file);
  });

  test('one whose disk fails gives way, and no acknowledged name is lost', async ({ annotate }) => {
    const disk = await mountDisk();
    const { addStandby } = await start({ firstData: `${disk.path}/mds` });
    const second = await addStandby();
    const load = churn(await mount(second));
    await load.makes(200);
    const fail = () => output(['xfs_io', '-x', '-c', 'shutdown', disk.path]);
    const { client, file } = await takeOver(second, annotate, fail);
    await load.stop();
    await expectNames(client, load.names);
    await expectIntact(client, file);
  });
});

describe('while etcd is away, requests wait and none fails', () => {
  /** `leave` resolves to the function that brings etcd back. The client's one session has to last throughout. */
  async function expectToOutlast(first, client, leave) {
    const load = churn(client);
    await load.makes(20);
    const comeBack = await leave();
    await eventually(async () => (await first.describe()).role !== 'active');
    await comeBack();
    await load.makes(50);
    expect(await load.stop()).toEqual([]);
    await first.becomes('active');
    await expectIntact(client, await writeStriped(client));
  }

  test('stopped, and then frozen for longer than every lease', async () => {
    const {
      etcd: [etcd],
      first,
      addStandby,
    } = await start();
    const second = await addStandby();
    const client = await mount(second);
    await expectToOutlast(first, client, () => etcd.kill().then(() => () => etcd.restart()));
    await second.becomes('standby');
    await expectToOutlast(first, client, async () => {
      await freeze(etcd.pid);
      return () => second.becomes('syncing').then(() => process.kill(etcd.pid, 'SIGCONT'));
    });
    await second.becomes('standby');
  });

  test('a member of three is lost, and a take-over still works', async () => {
    const { etcd, first, addStandby } = await start({ etcdMembers: 3 });
    const second = await addStandby();
    const load = churn(await mount(second));
    await load.makes(20);
    await etcd[0].kill();
    await load.makes(200);
    expect(await load.stop()).toEqual([]);
    await first.process.stop();
    await second.becomes('active');
    await expectNames(await mount(second), load.names);
  });
});
