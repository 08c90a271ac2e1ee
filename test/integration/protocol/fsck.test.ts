import { appendFile, open, rm, truncate, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { op } from '@weft/nfs-client';
import { expect, test } from 'vitest';
import { mount, startCluster, UNIT } from './clients.ts';
import { expectEqualCopies, SLOTS, startReplicated, untilSettled, untilStatus } from './copies.ts';
import { copiesOnDisk, getFile, makeDirectory, putFile } from './files.ts';
import { Workload } from './workload.ts';

/** Resolves to a line for each problem, and checks that the exit status tells whether any is left. */
async function fsck(cluster, ...flags) {
  const { code, stdout, stderr } = await cluster.weft('fsck', '--json', ...flags);
  expect(stdout, stderr).not.toBe('');
  const { problems } = JSON.parse(stdout);
  expect(code).toBe(problems.every(({ repaired }) => repaired) ? 0 : 1);
  return problems
    .map(({ path, problem, servers, repaired }) =>
      [path ?? '-', problem, ...servers, ...(repaired ? ['repaired'] : [])].join(' '),
    )
    .sort();
}

async function flipByte({ path }, position = 100) {
  const file = await open(path, 'r+');
  const { buffer } = await file.read(Buffer.alloc(1), 0, 1, position);
  await file.write(Buffer.of(buffer[0] ^ 1), 0, 1, position);
  await file.close();
}

const foldersOf = ({ data }, count) => Array.from({ length: count }, (_, index) => join(data, `ds-${index + 1}`));

test('with two copies, each kind of damage is named by path, and mended where that is safe', async () => {
  const cluster = await startCluster({ flags: ['--replicas', 2] });
  const client = await mount(cluster);
  const directory = await makeDirectory(client, 'dir');
  const files = {};
  for (const name of ['sound', 'lost-1', 'lost-2', 'cut', 'flipped', 'long', 'gone'])
    files[name] = await putFile(client, name, 40 * UNIT + 5, directory);
  const sparse = await client.openFile('sparse', { create: { size: 2n ** 40n } });
  for (const offset of [0n, 2n ** 39n, 0n]) await sparse.write(offset, Buffer.from('x'));
  await sparse.close();
  expect(await fsck(cluster)).toEqual([]);

  const copies = (name, unit = 1) => copiesOnDisk(cluster, files[name], unit, SLOTS);
  await rm(copies('lost-1')[0].path);
  await rm(copies('lost-2')[1].path);
  await truncate(copies('cut')[0].path, 1000);
  await flipByte(copies('flipped')[1]);
  await appendFile(copies('long')[1].path, 'junk');
  await writeFile(
    join(dirname(copies('sound', SLOTS - (files.sound.id % SLOTS))[0].path), (600).toString(16)),
    'stray',
  );
  for (const { path } of copies('gone')) await rm(path);

  const mendable = ['/dir/cut short ds-1', '/dir/long excess ds-2', '/dir/lost-1 short ds-1', '/dir/lost-2 short ds-2'];
  const [disputed, missing] = ['/dir/flipped disputed ds-1 ds-2', '/dir/gone missing'];
  const stray = ['- short ds-2', '- stray ds-1'];
  expect(await fsck(cluster, '--quick')).toEqual([...stray, ...mendable, missing].sort());
  expect(await fsck(cluster)).toEqual([...stray, ...mendable, disputed, missing].sort());
  const repaired = [...mendable, '/lost+found/600 short ds-2', '/lost+found/600 stray ds-1'].map(
    (line) => `${line} repaired`,
  );
  expect(await fsck(cluster, '--repair')).toEqual([...repaired, disputed, missing].sort());
  expect(await fsck(cluster, '--repair', '--prefer', 'ds-1')).toEqual(['/dir/flipped differs ds-2 repaired', missing]);

  expect((await cluster.weft('fsck')).stdout).toMatch(
    /^\/dir\/gone: missing: 458752 bytes are on no copy.*\nChecked 9 files/,
  );
  await client.remove('gone', directory);
  await client.remove('sparse');
  await expectEqualCopies(foldersOf(cluster, 2), 2);
  expect(await fsck(cluster)).toEqual([]);
  for (const name of Object.keys(files).slice(0, -1))
    expect((await getFile(client, `dir/${name}`)).equals(files[name].data), name).toBe(true);
  expect(`${await getFile(client, 'lost+found/600')}`).toBe('stray');
  expect((await putFile(client, 'next', 1)).id).toBeGreaterThan(600);
  expect((await cluster.weft('fsck', '--prefer', 'ds-9')).stderr).toContain('no data server is named ds-9');
});

test('with three copies the majority wins, and a file is named by a link that it still has', async () => {
  const cluster = await startCluster({ dataServers: 3, flags: ['--replicas', 3] });
  const client = await mount(cluster);
  const file = await putFile(client, 'first', 3 * UNIT);
  await client.mds.call(op.PUTFH(file), op.SAVEFH(), op.PUTROOTFH(), op.LINK({ name: 'caf\xe9\n' }));
  await client.remove('first');
  for (const unit of [0, 1, 2]) await flipByte(copiesOnDisk(cluster, file, unit, SLOTS)[0]);

  expect((await cluster.weft('fsck')).stdout).toContain('/caf\ufffd?: differs: a copy has wrong bytes (ds-1)\n');
  expect((await cluster.json('fsck', '--repair')).problems).toMatchObject([
    { pathBase64: Buffer.from('/caf\xe9\n', 'latin1').toString('base64'), servers: ['ds-1'], repaired: true },
  ]);
  await expectEqualCopies(foldersOf(cluster, 3), 3);
  expect((await getFile(client, 'caf\xe9\n')).equals(file.data)).toBe(true);
});

test("clients' writes, truncations and removals are never taken for damage, also while slots move", async () => {
  const cluster = await startReplicated();
  const load = await Workload.start(cluster, 1);
  const client = await mount(cluster);
  let isDone = false;
  const churn = (async () => {
    for (let round = 0; !isDone; round++) {
      // A change of the map makes a COMMIT ask for the writes again, which these files can do without.
      await putFile(client, `file-${round % 5}`, 1 + ((round * 50_000) % (9 * UNIT))).catch(() => {});
      if (round % 3 === 0) await client.remove(`file-${round % 5}`);
    }
  })();
  await load.progress();
  for (let run = 0; run < 3; run++) expect(await fsck(cluster, '--repair')).toEqual([]);
  await cluster.weft('drain', 'ds-3', '--detach');
  do expect(await fsck(cluster, '--repair')).toEqual([]);
  while ((await cluster.status()).health !== 'ok');
  isDone = true;
  await churn;
  await load.stop();
});

test("a primary's loss is not passed on when its follower restarts, and files without a copy are named", async () => {
  const cluster = await startReplicated({ dataServers: 2 });
  const client = await mount(cluster);
  const file = await putFile(client, 'file', 2 * UNIT);
  await untilSettled(...foldersOf(cluster, 2));
  // ds-1 leads one of the two slots.
  for (const unit of [0, 1]) await rm(copiesOnDisk(cluster, file, unit, SLOTS)[0].path);
  await cluster.restart('ds-2');
  await cluster.weft('fsck', '--repair');
  await expectEqualCopies(foldersOf(cluster, 2), 2);
  expect((await getFile(client, 'file')).equals(file.data)).toBe(true);

  await Promise.all([cluster.kill('ds-1'), cluster.kill('ds-2')]);
  await untilStatus(cluster, { health: 'unavailable' });
  expect(await fsck(cluster)).toEqual(['/file unavailable ds-1 ds-2']);
});
