import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { mountDisk, mountHangingDisk } from '../../support/disk.ts';
import { createWithLayout, mount, UNIT } from './clients.ts';
import { addDataServer, SLOTS, startReplicated, untilSettled, untilStatus } from './copies.ts';
import { getFile, putFile } from './files.ts';

/** Two copies, with ds-2 on `disk`, and ds-1 on one that is as large, so that they lead equal shares. */
async function startOn(disk) {
  const cluster = await startReplicated({ dataServers: 1, replicas: 1, data: (await mountDisk()).path });
  const second = addDataServer(cluster, 'ds-2', join(disk.path, 'ds-2'));
  await untilStatus(cluster, { dataServers: [{}, { state: 'up' }] });
  await cluster.weft('replicas', 2);
  await untilStatus(cluster, { health: 'ok', dataServers: Array(2).fill({ slots: 3, copies: 6 }) });
  return { cluster, second };
}

test('a primary whose disk hangs is replaced, though it has no follower to notice', { timeout: 120_000 }, async () => {
  const disk = await mountHangingDisk();
  const { cluster } = await startOn(disk);
  const client = await mount(cluster);
  const file = await createWithLayout(client);
  const unit = [0, 1].find((each) => file.layout.locate(BigInt(each * UNIT)).server.port !== cluster.port + 1);
  // The first write is also noted in the intent log.
  await file.write(BigInt(unit * UNIT), randomBytes(UNIT), 'fileSync');
  await disk.hang();
  file.write(BigInt(unit * UNIT), randomBytes(UNIT), 'fileSync').catch(() => {});

  await untilStatus(cluster, { health: 'degraded', dataServers: [{ slots: 6 }, { state: 'down' }] });
  const { data } = await putFile(client, 'later', SLOTS * UNIT);
  expect((await getFile(client, 'later')).equals(data)).toBe(true);
});

test('what a primary cannot read comes from its replica, and fsck names the file and goes on', {
  timeout: 120_000,
}, async () => {
  const disk = await mountDisk({ type: 'ext4' });
  const { cluster, second } = await startOn(disk);
  const client = await mount(cluster);
  const file = await putFile(client, 'file', SLOTS * UNIT);
  await putFile(client, 'sound', SLOTS * UNIT);
  await untilSettled(join(cluster.data, 'ds-1'), join(disk.path, 'ds-2'));
  await second.stop();
  for (let slot = 0; slot < SLOTS; slot++)
    await disk.damage(join(disk.path, `ds-2/slots/${slot}/${file.id.toString(16)}`));
  const restarted = addDataServer(cluster, 'ds-2', join(disk.path, 'ds-2'));
  await untilStatus(cluster, { health: 'ok', dataServers: [{ slots: 3 }, { slots: 3, pid: restarted.pid }] });

  expect((await getFile(client, 'file')).equals(file.data)).toBe(true);
  expect(restarted.stderr).toContain('the disk failed a request');
  expect(JSON.parse((await cluster.weft('fsck', '--repair', '--json')).stdout)).toMatchObject({
    files: 2,
    problems: [{ path: '/file', problem: 'unreadable', servers: ['ds-2'], repaired: false }],
  });
});
