import { readdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { op } from '@weft/nfs-client';
import { expect, test } from 'vitest';
import { runWeft } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { output } from '../../support/process.ts';
import { mount, startCluster, statusOf, UNIT } from './clients.ts';
import { SLOTS, startReplicated, untilStatus } from './copies.ts';
import { copiesOnDisk, getFile, makeDirectory, putFile } from './files.ts';

/** Every byte that the data servers hold. */
const fingerprint = ({ data }) => output(['sh', '-c', 'find ds-*/slots -type f | sort | xargs sha1sum'], { cwd: data });

async function loseEtcd(cluster) {
  await Promise.all([cluster.stop('control'), cluster.stop('mds')]);
  await cluster.etcd.stop();
  await cluster.etcd.restart();
}

function restore(cluster, ...args) {
  const where = ['--etcd', cluster.etcd.url, '--key-file', cluster.keyFile, '--data', join(cluster.data, 'mds')];
  return runWeft(['restore', ...args, ...where]);
}

async function expectContent(client, path, { data }) {
  expect((await getFile(client, path)).equals(data), path).toBe(true);
}

test('a backup comes back on an empty etcd, with all that the data servers have gained since', async () => {
  const cluster = await startReplicated();
  const client = await mount(cluster);
  const directory = await makeDirectory(client, 'dir');
  await makeDirectory(client, 'lost+found', 0o777);
  const kept = await putFile(client, 'kept', 7 * UNIT, directory);
  for (const name of ['grown', 'rewritten', 'shrunk', 'removed']) await putFile(client, name, 3 * UNIT);
  const backup = join(cluster.data, 'backup');
  expect((await cluster.weft('backup', backup)).stdout).toContain('Saved the metadata');
  expect((await stat(backup)).mode & 0o777).toBe(0o600);

  await client.remove('removed');
  const grown = await putFile(client, 'grown', 9 * UNIT + 1);
  const rewritten = await putFile(client, 'rewritten', 3 * UNIT);
  const shrunk = await putFile(client, 'shrunk', UNIT + 1);
  const created = await putFile(client, 'created', 8 * UNIT + 7);
  const empty = await putFile(client, 'empty', 0);
  // The backup's map no longer says where anything is.
  await cluster.weft('drain', 'ds-1');
  await eventually(async () => (await readdir(join(cluster.data, 'ds-1/slots'))).length === 0);
  const before = await fingerprint(cluster);

  expect((await restore(cluster, backup)).stderr).toContain('etcd holds a cluster that has run');
  await loseEtcd(cluster);
  expect((await restore(cluster, backup)).stderr).toContain('has metadata, which may be newer than the backup');
  await rm(join(cluster.data, 'mds'), { recursive: true });
  const dryRun = await restore(cluster, backup, '--dry-run');
  expect(dryRun.stdout, dryRun.stderr).toContain('changed  /grown (576.0 KiB, was 192.0 KiB)\n');
  const { differences } = JSON.parse((await restore(cluster, backup, '--json')).stdout);
  expect(differences.map(({ kind, path, size }) => [kind, path, size])).toEqual([
    ['changed', '/grown', 9 * UNIT + 1],
    ['changed', '/rewritten', 3 * UNIT],
    ['shorter', '/shrunk', UNIT + 1],
    ['emptied', '/removed', 0],
    ['new', `/lost+found.1/${created.id}`, 8 * UNIT + 7],
  ]);

  for (const name of ['control', 'mds']) cluster.spawn(name);
  await untilStatus(cluster, { health: 'ok' });
  expect((await cluster.json('fsck', '--repair')).problems).toEqual([]);
  expect(await fingerprint(cluster)).toBe(before);
  const later = await mount(cluster);
  const expected = { 'dir/kept': kept, grown, rewritten, shrunk, [`lost+found.1/${created.id}`]: created };
  for (const [path, file] of Object.entries(expected)) await expectContent(later, path, file);
  expect(await later.attributes(kept.filehandle, 'size')).toEqual({ size: BigInt(7 * UNIT) });
  // No new file takes the id, and so the handle or the bytes, of one that the backup did not know.
  expect((await putFile(later, 'next', UNIT)).id).toBeGreaterThan(empty.id);
  expect(await statusOf(later.mds.call(op.PUTFH(empty), op.ACCESS({ wanted: 1 })))).toBe('STALE');
});

test("a metadata server's folder is enough, and a copy that missed writes is not taken for current", async () => {
  const cluster = await startReplicated({ dataServers: 2 });
  const client = await mount(cluster);
  await putFile(client, 'file', 6 * UNIT);
  await cluster.kill('ds-1');
  await untilStatus(cluster, { dataServers: [{ copies: 0 }, { slots: 6 }] });
  const file = await putFile(client, 'file', 6 * UNIT);
  await loseEtcd(cluster);
  await cluster.kill('ds-2');
  cluster.spawn('ds-1');

  expect((await restore(cluster)).stderr).toMatch(/cannot ask ds-2 .*ECONNREFUSED.*--without/);
  const moved = cluster.spawn('ds-2', ['--peer-port', 7600]);
  const { stdout } = await eventually(async () => {
    const outcome = await restore(cluster, '--ds', `${cluster.host}:7600`);
    expect(outcome).toMatchObject({ code: 0 });
    return outcome;
  });
  expect(stdout).toContain('The data servers hold nothing newer.');
  await cluster.start();
  expect(moved.isRunning).toBe(true);
  await cluster.kill('ds-2');
  await expectContent(await mount(cluster), 'file', file);
});

test('a restore goes on without a server that is gone, and that server is refused if it knew more', async () => {
  const cluster = await startReplicated({ dataServers: 2 });
  const file = await putFile(await mount(cluster), 'file', 6 * UNIT);
  const backup = join(cluster.data, 'backup');
  await cluster.weft('backup', backup);
  await cluster.kill('ds-1');
  await untilStatus(cluster, { dataServers: [{ copies: 0 }, { slots: 6 }] });
  await putFile(await mount(cluster), 'newer', UNIT);
  await loseEtcd(cluster);
  await cluster.kill('ds-2');
  await rm(join(cluster.data, 'mds'), { recursive: true });
  cluster.spawn('ds-1');
  await eventually(async () => expect(await restore(cluster, backup, '--without', 'ds-2')).toMatchObject({ code: 0 }));

  for (const name of ['control', 'mds']) cluster.spawn(name);
  await untilStatus(cluster, { health: 'degraded' });
  await expectContent(await mount(cluster), 'file', file);
  const before = await fingerprint(cluster);
  expect((await cluster.spawn('ds-2').ended).stderr).toContain('was restored without this server');
  expect(await fingerprint(cluster)).toBe(before);
});

test('what a server that was left out of a restore brings back is shown by fsck, and never cut', async () => {
  const cluster = await startReplicated({ dataServers: 2, replicas: 1 });
  const client = await mount(cluster);
  const { id } = await putFile(client, 'file', 1);
  const backup = join(cluster.data, 'backup');
  await cluster.weft('backup', backup);
  const file = await putFile(client, 'file', 2 * UNIT);
  const [{ server }] = copiesOnDisk(cluster, { id }, 1, SLOTS);
  await loseEtcd(cluster);
  await cluster.kill(server);
  await rm(join(cluster.data, 'mds'), { recursive: true });
  await eventually(async () => expect(await restore(cluster, backup, '--without', server)).toMatchObject({ code: 0 }));

  await cluster.start();
  expect((await cluster.json('fsck', '--repair')).problems).toMatchObject([
    { path: '/file', problem: 'hidden', servers: [server], repaired: true },
  ]);
  await expectContent(await mount(cluster), 'file', file);
});

test('under `weft up`, a backup is restored twice over, and a bad file changes nothing', async () => {
  const cluster = await startCluster();
  const path = (name) => join(cluster.data, name);
  const file = await putFile(await mount(cluster), 'file', 3 * UNIT);
  await cluster.weft('backup', path('backup'));
  expect((await cluster.weft('backup', path('nowhere/backup'))).stderr).toContain('cannot write');
  expect((await cluster.weft('restore', path('backup'))).stderr).toContain('is in use by another Weft process');
  await cluster.stop();
  expect((await cluster.weft('restore', path('backup'))).stderr).toContain('move that folder away first');

  const whole = await readFile(path('backup'));
  const bad = {
    'is damaged': [whole.subarray(0, -9), Buffer.from(whole).fill(7, 200, 201), 'text', ''],
    'is not a Weft backup': [gzipSync('{}\n')],
    'has format 2': [gzipSync(`${gunzipSync(whole)}`.replace('"version":1', '"version":2'))],
  };
  const ids = [];
  for (const round of [1, 2]) {
    for (const name of ['coordinator', 'mds']) await rename(path(name), path(`${name}-${round}`));
    for (const [message, contents] of round === 1 ? Object.entries(bad) : []) {
      for (const content of contents) {
        await writeFile(path('bad'), content);
        expect(await cluster.weft('restore', path('bad'))).toMatchObject({
          code: 1,
          stderr: expect.stringContaining(message),
        });
      }
    }
    expect(await cluster.weft('restore', path('backup'))).toMatchObject({ code: 0 });
    await cluster.start();
    const client = await mount(cluster);
    await expectContent(client, 'file', file);
    ids.push((await putFile(client, 'new', UNIT)).id);
    await cluster.stop();
  }
  expect(ids[1]).toBeGreaterThan(ids[0]);
});
