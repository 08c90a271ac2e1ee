import { readFile, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { MOUNT, PORT_MAPPER } from '@weft/nfs3';
import { NoReply } from '@weft/rpc';
import { beforeAll, expect, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { WEFT } from '../../support/cluster.ts';
import { storedEvents, summary } from '../../support/events.ts';
import { eventually } from '../../support/eventually.ts';
import { Host } from '../../support/host.ts';
import { counted } from '../../support/http.ts';
import { TestNats } from '../../support/nats.ts';
import { output, TestProcess } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { startReplicated } from '../../support/standbys.ts';
import { createWithLayout, mount, startCluster, statusOf, UNIT, uniqueName } from './clients.ts';
import { getFile, putFile } from './files.ts';
import { byDatagram, mount3, toSet } from './nfs3.ts';

let cluster;
let client;
beforeAll(async () => {
  cluster = await startCluster({ flags: ['--nfs3'] });
  client = await mount3(cluster);
});

test.each([3, 4])('libnfs lists, reads and writes over version %i', async (version) => {
  const [reader, name] = [await mount(cluster), uniqueName()];
  const { data } = await putFile(reader, name, 5 * UNIT + 1);
  const url = (path) => `nfs://${cluster.host}//${path}?version=${version}`;
  expect(await output(['nfs-ls', url('')])).toMatch(new RegExp(`${data.length} ${name}$`, 'm'));
  const local = join(await temporaryFolder(), 'copy');
  await output(['nfs-cp', url(name), local]);
  expect((await readFile(local)).equals(data)).toBe(true);
  // Debian 12's libnfs cannot encode a WRITE of 4 KiB for version 4.
  await truncate(local, 1000);
  await output(['nfs-cp', local, url(`${name}-back`)]);
  expect((await getFile(reader, `${name}-back`)).equals(data.subarray(0, 1000))).toBe(true);
  expect(
    await counted(cluster, 'weft_nfs_operations_total', { operation: version === 3 ? 'V3_READ' : 'SETCLIENTID' }),
  ).toBeGreaterThan(0);
});

test('a write says what came before it, unless something else has changed the file too', async () => {
  const name = uniqueName();
  const file = await client.create(name);
  expect(file.directory.after.modifyTime).toBeGreaterThan(file.directory.before.modifyTime);
  const { size, modifyTime, metadataTime } = file.attributes;
  const first = (await client.write(file, 'abc')).file;
  expect(first).toMatchObject({ before: { size, modifyTime, metadataTime }, after: { size: 3n } });
  const second = (await client.write(file, 'x')).file;
  expect(second.before.metadataTime).toBe(first.after.metadataTime);
  expect(second.after.metadataTime).toBeGreaterThan(first.after.metadataTime);

  await (await createWithLayout(await mount(cluster), name)).write(BigInt(UNIT), Buffer.from('direct'));
  expect((await client.write(file, 'y')).file).toMatchObject({ before: undefined, after: { size: BigInt(UNIT + 6) } });
});

test('a call that is sent again on a new connection is not run again', async () => {
  const [lost, name] = [await mount3(cluster), uniqueName()];
  await lost.create(name);
  const first = await lost.call('REMOVE', lost.place(name), 77);
  await client.create(name);
  lost.connection.close();
  expect(await (await mount3(cluster)).call('REMOVE', lost.place(name), 77)).toEqual(first);
  expect(await statusOf(client.call('LOOKUP', client.place(name)))).toBe('OK');
});

test('an exclusive create knows its own verifier, and a guarded change its time', async () => {
  const place = client.place(uniqueName());
  const create = (verifier) => client.call('CREATE', { place, how: { kind: 'exclusive', verifier } });
  const { handle, attributes } = await create('verifier');
  expect([(await create('verifier')).handle, await statusOf(create('another!'))]).toEqual([handle, 'EXIST']);
  const chmod = (expectedMetadataTime) =>
    statusOf(client.call('SETATTR', { handle, attributes: toSet({ mode: 0o640 }), expectedMetadataTime }));
  expect([await chmod(attributes.metadataTime), await chmod(attributes.metadataTime)]).toEqual(['OK', 'NOT_SYNC']);
});

test('bad input gets the errors of this version', async () => {
  const [name, { root, place }] = [uniqueName(), client];
  const { handle } = await client.create(name, { mode: 0o600 });
  await client.call('MKDIR', { place: place(`${name}-d`), attributes: toSet() });
  const stranger = await mount3(cluster, { credential: { uid: 9, gid: 9, groups: [] } });
  const calls = [
    ['BADHANDLE', 'GETATTR', { handle: 'short' }],
    ['NOTDIR', 'LOOKUP', { directory: handle, name: '..' }],
    ['NAMETOOLONG', 'LOOKUP', place('n'.repeat(256))],
    ['ACCESS', 'MKDIR', { place: place('a/b'), attributes: toSet() }],
    ['EXIST', 'MKDIR', { place: place('.'), attributes: toSet() }],
    ['BADTYPE', 'MKNOD', { place: place('node'), node: { kind: 'file' } }],
    ['ISDIR', 'REMOVE', place(`${name}-d`)],
    ['NOTDIR', 'RMDIR', place(name)],
    ['ISDIR', 'RENAME', { from: place(name), to: place(`${name}-d`) }],
    ['INVAL', 'READLINK', { handle }],
    ['ISDIR', 'READ', { handle: root, offset: 0n, count: 1 }],
    ['INVAL', 'WRITE', { handle, offset: 0n, count: 2, stability: 'unstable', data: Buffer.from('x') }],
    ['FBIG', 'WRITE', { handle, offset: 2n ** 63n, count: 1, stability: 'unstable', data: Buffer.from('x') }],
    ['TOOSMALL', 'READDIR', { handle: root, cookie: 0n, verifier: '\0'.repeat(8), maxBytes: 110 }],
  ];
  for (const [status, procedure, args] of calls)
    expect(await statusOf(client.call(procedure, args)), procedure).toBe(status);
  expect(await statusOf(stranger.write({ handle }, 'x'))).toBe('ACCESS');
  expect(await counted(cluster, 'weft_nfs_errors_total', { operation: 'V3_WRITE', status: 'FBIG' })).toBe(1);
  expect((await byDatagram(cluster, MOUNT, 'MNT', `/${name}`)).kind).toBe('NOTDIR');
});

test('a listing in small pages has every name once', async () => {
  const { handle } = await client.call('MKDIR', { place: client.place(uniqueName()), attributes: toSet() });
  const names = Array.from({ length: 20 }, (_, index) => `name ${index}`);
  for (const name of names)
    await client.call('SYMLINK', { place: { directory: handle, name }, attributes: toSet(), target: 't' });
  for (const procedure of ['READDIR', 'READDIRPLUS']) {
    const seen = [];
    for (let eof = false; !eof; ) {
      const from = { handle, cookie: seen.at(-1)?.cookie ?? 0n, verifier: '\0'.repeat(8) };
      const page = await client.call(procedure, { ...from, maxBytes: 300, maxNameBytes: 300 });
      seen.push(...page.entries);
      eof = page.eof;
    }
    expect(seen.map(({ name }) => name)).toEqual(['.', '..', ...names]);
  }
});

test('through a standby too, UDP is answered to allowed addresses only', async () => {
  const [allowed, outsider] = [await loopbackAddress(), await loopbackAddress()];
  const { first, addStandby } = await startReplicated({ flags: ['--nfs3', '--any-port', '--allow', allowed] });
  for (const server of [first, await addStandby()]) {
    const ask = (localAddress) => [
      byDatagram(server, MOUNT, 'EXPORT', undefined, {
        localAddress,
        timeoutMs: localAddress === allowed ? 20_000 : 700,
      }),
      byDatagram(
        { ...server, port: 111 },
        PORT_MAPPER,
        'GETPORT',
        { program: MOUNT.number, version: 3, protocol: 17, port: 0 },
        { localAddress, timeoutMs: localAddress === allowed ? 20_000 : 700 },
      ),
    ];
    expect(await Promise.all(ask(allowed))).toEqual([[{ path: '/', clients: [`${allowed}/32`] }], 2049]);
    await Promise.all(ask(outsider).map((call) => expect(call).rejects.toThrow(NoReply)));
    await expect(mount3(server, { localAddress: outsider })).rejects.toThrow('badCredential');
  }
});

test('where an rpcbind has the port, the server registers with it, and leaves again', async () => {
  const host = await Host.create();
  const ownRpcbind = 'mount -t tmpfs tmpfs /run; mkdir /run/rpcbind; exec rpcbind -f';
  const rpcbind = TestProcess.serve('rpcbind', host.command(['unshare', '--mount', 'sh', '-ec', ownRpcbind]));
  const programs = () => output(['rpcinfo', '-p', host.address]);
  await rpcbind.until(programs);
  const up = TestProcess.serve(
    'up',
    host.command([
      ...WEFT,
      'up',
      '--data',
      await temporaryFolder(),
      '--host',
      host.address,
      '--data-servers',
      '1',
      '--nfs3',
    ]),
  );
  await up.until(() => up.stdout.includes('mount -t nfs'));
  expect(await output(['showmount', '-e', '--no-headers', host.address])).toContain('/ 192.0.2.0/24');
  await up.stop();
  expect(await programs()).not.toContain('mountd');
});

test('the change feed tells of NFSv3', async () => {
  const nats = await TestNats.start();
  const own = await startCluster({ flags: ['--nfs3', '--nats', nats.url] });
  const writer = await mount3(own);
  await eventually(() => counted(own, 'weft_feed_connected'));
  const file = await writer.create('file');
  await writer.write(file, 'x');
  await writer.call('REMOVE', writer.place('file'));
  await eventually(async () => {
    const told = (await storedEvents(own)).map(summary).filter((line) => line.endsWith('/file'));
    expect(told).toEqual(['created /file', 'closed-after-write /file', 'removed /file']);
  });
});
