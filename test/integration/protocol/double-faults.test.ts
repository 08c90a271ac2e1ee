import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { mountHangingDisk } from '../../support/disk.ts';
import { eventually } from '../../support/eventually.ts';
import { NetworkCluster } from '../../support/network-cluster.ts';
import { freeze, startReplicated } from '../../support/standbys.ts';
import { createWithLayout, keepAlive, lock, mount, patiently, reclaimOpen, statusOf, UNIT } from './clients.ts';
import { getFile, makeDirectory, putFile } from './files.ts';

const FLAGS = ['--squash', 'none', '--any-port'];
const GEOMETRY = ['--slots', 6, '--stripe-unit', '64K'];

const reclaimLock = (file) => async (client) => lock(client, await reclaimOpen(client, file), { reclaim: true });

test('with control down, the data servers find the standby that has taken over', async () => {
  const { cluster, first, addStandby } = await startReplicated({ flags: FLAGS, controlFlags: GEOMETRY });
  const second = await addStandby();
  const { data } = await putFile(await mount(first), 'file', 3 * UNIT);
  await cluster.kill('control');
  await first.process.kill();
  await second.becomes('active');

  const client = await mount(second);
  expect((await getFile(client, 'file')).equals(data)).toBe(true);
  const file = await patiently(() => createWithLayout(client));
  await file.write(0n, data, 'fileSync');
});

test('an active server that is cut off from etcd passes its clients on, and they keep their locks', async () => {
  const cluster = await NetworkCluster.start({ counts: { mds: 2 }, flags: { mds: FLAGS } });
  const deposed = await cluster.activeMds();
  const client = await mount(deposed, { owner: 'locker' });
  const file = await client.openFile('file', { create: {} });
  await lock(client, file);
  await deposed.machine.dropFrom(cluster.named('etcd-1').host);

  await eventually(() => client.mds.connection.isClosed);
  await mount(deposed, { owner: 'locker' }, reclaimLock(file));
  const rival = await mount(deposed);
  const contested = await rival.openFile('file');
  await eventually(async () => (await statusOf(lock(rival, contested))) === 'DENIED');
});

test('grace does not run while etcd is away', async () => {
  const leaseSeconds = 5;
  const { etcd, first } = await startReplicated({ flags: [...FLAGS, '--lease', leaseSeconds] });
  const client = keepAlive(await mount(first, { owner: 'locker' }));
  const file = await client.openFile('file', { create: {} });
  await lock(client, file);
  await first.process.stop();
  first.respawn();
  await first.becomes('active');

  await freeze(etcd[0].pid);
  // It is the passing of this time that is tested.
  await sleep((leaseSeconds + 2) * 1000);
  process.kill(etcd[0].pid, 'SIGCONT');
  await first.becomes('active');
  expect(await statusOf(mount(first, { owner: 'locker' }, reclaimLock(file)))).toBe('OK');
});

test('an active server whose disk hangs gives way', async () => {
  const disk = await mountHangingDisk();
  const { first, addStandby } = await startReplicated({ flags: FLAGS, firstData: `${disk.path}/mds` });
  const second = await addStandby();
  const client = await mount(first);
  await disk.hang();
  const filehandle = await makeDirectory(client, 'made');

  await second.becomes('active');
  expect(await (await mount(second)).attributes(filehandle, 'type')).toEqual({ type: 'directory' });
});
