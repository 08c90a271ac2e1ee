/** `weft clients`. */
import { Session } from '@weft/nfs-client';
import { beforeAll, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { get, metric } from '../../support/http.ts';
import { freeze } from '../../support/standbys.ts';
import {
  atDataServers,
  createWithLayout,
  lock,
  mount,
  reclaimOpen,
  sessionOptions,
  startCluster,
  statusOf,
  UNIT,
  uniqueName,
  writeWith,
} from './clients.ts';
import { expectOneLine } from './start-failures.ts';

let cluster;
beforeAll(async () => {
  cluster = await startCluster();
});

const listed = async (name) => (await cluster.json('clients')).clients.find((client) => client.name === name);

test('a client is listed with its version, what it holds, and the share of its bytes that bypass the mds', async () => {
  const owner = uniqueName();
  const client = await mount(cluster, { owner, minorVersion: 2, callbacks: {} });
  expect(await listed(owner)).toMatchObject({ version: '4.2', state: 'active', backchannel: true, bypassShare: null });

  const file = await createWithLayout(client);
  await lock(client, file);
  await file.write(0n, Buffer.alloc(4 * UNIT));
  await file.read(0n, 2 * UNIT);
  file.layout = undefined;
  await file.write(0n, Buffer.alloc(UNIT / 2));
  await file.read(0n, 1.5 * UNIT);
  await eventually(async () =>
    expect(await listed(owner)).toMatchObject({
      id: client.mds.server.clientId.toString(16).padStart(16, '0'),
      ...{ opens: 1, locks: 1, layouts: 1, delegations: 0 },
      direct: { writtenBytes: 4 * UNIT, readBytes: 2 * UNIT },
      throughMds: { writtenBytes: UNIT / 2, readBytes: 1.5 * UNIT },
      bypassShare: 0.75,
    }),
  );
  expect((await cluster.weft('clients')).stdout).toMatch(
    new RegExp(` 4.2 +active +\\d+ s +1 +1 +1 +0 +512.0 KiB +75% +${owner}\n`),
  );
});

test("a client's name cannot drive the terminal", async () => {
  await mount(cluster, { owner: 'a\x1b[2J\nb\xe2\x80\xaec\xff' });
  expect((await cluster.weft('clients')).stdout).toContain(' a?[2J?b?c�\n');
});

test('more clients than fit one answer are all listed, once', async () => {
  const owners = Array.from({ length: 520 }, (_, index) => `many-${index}`);
  for (const owner of owners) (await Session.open(cluster, sessionOptions({ owner }))).connection.close();
  const many = (await cluster.json('clients')).clients.filter(({ name }) => name.startsWith('many-'));
  expect(many.map(({ name, state }) => [name, state])).toEqual(owners.map((owner) => [owner, 'reclaiming']));
});

test('an ID that is malformed or unknown is named', async () => {
  expect(await cluster.weft('clients', '--evict', 'client-1')).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/16 hex digits/),
  });
  expectOneLine(
    await cluster.weft('clients', '--evict', '0'.repeat(16)),
    /no client has the ID 0{16}; see 'weft clients'/,
  );
});

test('an evicted client is fenced at every data server, even a frozen one, and never gets its lock back', async () => {
  const owner = uniqueName();
  const client = await mount(cluster, { owner });
  const file = await createWithLayout(client);
  await lock(client, file);
  expect(await atDataServers(client, file, writeWith(file.stateid))).toEqual(['OK', 'OK']);
  const other = await mount(cluster);
  const theirs = await other.openFile(file.name);
  expect(await statusOf(lock(other, theirs))).toBe('DENIED');

  const { id } = await listed(owner);
  const pid = await cluster.pid('ds-2');
  await freeze(pid);
  expect(await cluster.json('clients', '--evict', id)).toMatchObject({ evicted: { id, name: owner, locks: 1 } });
  // These wait in the frozen server's socket, and it still has the grant when it wakes.
  const late = atDataServers(client, file, writeWith(file.stateid));
  process.kill(pid, 'SIGCONT');
  for (const status of await late) expect(status).toMatch(/^(BAD_STATEID|PNFS_NO_LAYOUT)$/);
  expect(await statusOf(client.mds.call())).toBe('BADSESSION');
  expect(await statusOf(lock(other, theirs))).toBe('OK');
  expect(await listed(owner)).toBeUndefined();
  expect(
    metric((await get(`http://${cluster.host}:7480/metrics`)).body, 'weft_fences_total', { cause: 'eviction' }),
  ).toBe(1);

  await cluster.restart();
  await mount(cluster, { owner }, async (again) =>
    expect(await statusOf(reclaimOpen(again, file))).toBe('RECLAIM_BAD'),
  );
});

test('a client that stops renewing is silent before its lease ends', async () => {
  const short = await startCluster({ dataServers: 1, flags: ['--lease', 4] });
  const url = `http://${short.host}:7480/metrics`;
  await createWithLayout(await mount(short));
  for (const [name, labels] of [
    ['weft_clients', { state: 'silent' }],
    ['weft_fences_total', { cause: 'lease' }],
  ])
    await eventually(async () => expect(metric((await get(url)).body, name, labels)).toBe(1));
});
