/** `weft resize`, which the chart's hook runs. Test clusters number their servers from 1, so N keeps N - 1 of them. */
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { contentOf, mount, UNIT } from './clients.ts';
import { addDataServer, expectEqualCopies, SLOTS, startReplicated, untilStatus } from './copies.ts';
import { expectOneLine } from './start-failures.ts';

const resize = (cluster, ...args) => cluster.weft('resize', '--prefix=ds-', ...args);

test('it drains all that are to go or none, and puts them back', async () => {
  const cluster = await startReplicated({ dataServers: 4 });
  const client = await mount(cluster);
  const content = Buffer.alloc(SLOTS * UNIT, 'resize');
  const file = await client.openFile('file', { create: { mode: 0o666 } });
  await file.write(0n, content);
  await file.commit();
  await file.close();

  const { mapEpoch } = await cluster.status();
  expectOneLine(await resize(cluster, 3, '--prefix=ds'), /no data server is named ds and a number/);
  expectOneLine(await resize(cluster, 2, '--best-effort'), /without ds-2, ds-3, ds-4, 1 data servers are up/);
  expect(await cluster.status()).toMatchObject({ mapEpoch });

  expect(await resize(cluster, 3)).toMatchObject({ code: 0, stdout: expect.stringContaining('left on ds-3, ds-4.') });
  expect((await cluster.status()).dataServers).toMatchObject([6, 6, 0, 0].map((copies) => ({ copies })));
  await expectEqualCopies([join(cluster.data, 'ds-1'), join(cluster.data, 'ds-2')], 2);

  expect(await resize(cluster, 4)).toMatchObject({ code: 0, stdout: expect.stringContaining('again: ds-3.') });
  await untilStatus(cluster, { health: 'ok', dataServers: [...Array(3).fill({ copies: 4 }), { state: 'drained' }] });
  expect((await contentOf(client, 'file')).equals(content)).toBe(true);

  await cluster.kill('control');
  const withoutControl = (...args) => resize(cluster, 4, '--control-wait=0', ...args);
  expectOneLine(await withoutControl(), /cannot reach control/);
  expectOneLine(await withoutControl('--best-effort', '--from=5'), /cannot reach control/);
  expect(await withoutControl('--best-effort', '--from=4')).toMatchObject({ code: 0 });
  expect(await withoutControl('--best-effort', '--key-file', join(cluster.data, 'none'))).toMatchObject({ code: 0 });

  const waiting = resize(cluster, 4);
  cluster.spawn('control');
  expect(await waiting).toMatchObject({ code: 0, stdout: expect.stringContaining('left on ds-4.') });
});

test('a cluster that never had all its servers can do with fewer', async () => {
  const cluster = await startReplicated({ dataServers: 1, replicas: 1 });
  await cluster.kill();
  cluster.spawn('control', ['--etcd-prefix=/new/', '--data-servers=3']);
  for (const name of ['ds-0', 'ds-2']) addDataServer(cluster, name);
  await untilStatus(cluster, { reason: '2 of 3 data servers have joined' });

  expect(await resize(cluster, 1)).toMatchObject({ code: 0 });
  await cluster.kill('control');
  cluster.spawn('control', ['--etcd-prefix=/new/']);
  await untilStatus(cluster, { dataServers: [{ slots: SLOTS }, { state: 'drained' }] });
});
