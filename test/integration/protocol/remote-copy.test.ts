import { ANONYMOUS_STATEID, packAttributes, toNetworkAddress } from '@weft/nfs';
import { Layout, op } from '@weft/nfs-client';
import { beforeAll, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { NetworkCluster } from '../../support/network-cluster.ts';
import { atDataServers, keepAlive, readWith, startCluster, statusOf, UNIT, writeWith } from './clients.ts';
import { copiedBytes, copy, dataRanges, hasContent, MiB, mount42, newFile, on, startCopy } from './offloads.ts';

const LARGE = 17 * MiB + 5;
const LEASE_SECONDS = 4;

let origin;
let destination;
let reader;
let writer;

/** Its name for itself is `localhost`, which is where the destination may copy from. */
beforeAll(async () => {
  [origin, destination] = await Promise.all([
    startCluster({ host: '127.0.0.1', dataServers: 3, flags: ['--lease', LEASE_SECONDS, '--stripe-unit', '128K'] }),
    startCluster({ flags: ['--copy-peer', '127.0.0.1', '--replicas', 2] }),
  ]);
  [reader, writer] = [keepAlive(await mount42(origin)), keepAlive(await mount42(destination))];
});

/** Resolves to what a COPY at the destination needs. */
async function notify(file) {
  const { stateid, sourceServers } = await on(file, 'COPY_NOTIFY', { destination: { kind: 'name', name: 'anywhere' } });
  return { sourceStateid: stateid, sourceServers };
}

async function readBytes(cluster) {
  const { mds, dataServers } = await cluster.status();
  return [mds[0].traffic.readBytes, dataServers.reduce((sum, { traffic }) => sum + traffic.readBytes, 0)];
}

test("the destination's data servers read from the source's, and holes are kept", async () => {
  const [source, target] = [await newFile(reader, LARGE), await newFile(writer)];
  await source.write(2n ** 40n, source.data.subarray(0, 4096));
  expect(await copy(source, target, await notify(source))).toEqual({ status: 'OK', count: 2n ** 40n + 4096n });
  const dataBytes = LARGE + 4096;
  await eventually(async () => expect(await readBytes(origin)).toEqual([0, dataBytes]));
  await eventually(async () => expect(await copiedBytes(destination)).toEqual({ own: 0, peers: 0, remote: dataBytes }));
  expect((await target.read(0n, LARGE)).equals(source.data)).toBe(true);
  expect(await dataRanges(target)).toEqual(await dataRanges(source));
  await eventually(async () => expect((await origin.status()).mds[0]).toMatchObject({ clients: 1, layouts: 0 }));
});

test('the source may be given as a name, a URL or an address, but only inside --copy-peer', async () => {
  const source = await newFile(reader, 3 * UNIT);
  const at = (host, port = 2049) => ({ kind: 'address', address: toNetworkAddress({ host, port }) });
  const url = (url) => ({ kind: 'url', url });
  const cases = [
    ['OK', { kind: 'name', name: 'localhost' }],
    ['OK', url('nfs://localhost:2049//')],
    ['OK', at(destination.host), at('127.0.0.1', 9), at('127.0.0.1')],
    ['OFFLOAD_DENIED', at(destination.host)],
    ['OFFLOAD_DENIED', at('127.0.0.1', 9)],
    ['OFFLOAD_DENIED', url('http://localhost:2049/'), url('no URL'), { kind: 'name', name: '' }],
  ];
  for (const [status, ...sourceServers] of cases) {
    const target = await newFile(writer);
    const options = { ...(await notify(source)), sourceServers, from: 5 };
    expect(await statusOf(startCopy(source, target, options)), JSON.stringify(sourceServers)).toBe(status);
    expect(await hasContent(target, source.data.subarray(status === 'OK' ? 5 : source.data.length))).toBe(true);
  }
  expect(destination.logs()).toContain('will not copy from an address outside --copy-peer');
  expect(await statusOf(startCopy(source, await newFile(writer), { ...(await notify(source)), from: 4 * UNIT }))).toBe(
    'INVAL',
  );

  const unproved = { ...(await notify(source)), sourceStateid: ANONYMOUS_STATEID };
  expect(await statusOf(startCopy(source, await newFile(writer), unproved))).toBe('BAD_STATEID');

  // By default there is no peer.
  const back = await newFile(writer, 10);
  expect(await statusOf(startCopy(back, source, await notify(back)))).toBe('OFFLOAD_DENIED');
});

test('a foreign filehandle passes PUTFH and SAVEFH, and nothing else', async () => {
  const source = await newFile(reader);
  const call = (...steps) => statusOf(writer.mds.call(op.PUTFH(source), ...steps));
  expect([await call(op.SAVEFH()), await call(), await call(op.SAVEFH(), op.GETFH())]).toEqual([
    'OK',
    'STALE',
    'STALE',
  ]);
  expect(await call(op.SAVEFH(), op.PUTROOTFH(), op.LINK({ name: 'link' }))).toBe('STALE');
});

test('a copy stateid reads its one file, on every server, until it is cancelled or its open is closed', async () => {
  const stranger = keepAlive(await mount42(origin, { credential: { uid: 7, gid: 7, groups: [] } }));
  const other = await newFile(reader, 10);
  for (const end of [(file, stateid) => on(file, 'OFFLOAD_CANCEL', { stateid }), (file) => file.close()]) {
    const source = await newFile(reader, 4 * UNIT);
    await on(source, 'SETATTR', { attributes: packAttributes({ mode: 0o600 }) });
    const { sourceStateid: stateid } = await notify(source);
    const atMds = ({ filehandle }, step) => statusOf(stranger.mds.call(op.PUTFH({ filehandle }), step(stateid)(0n)));
    const layout = await Layout.get(stranger.mds, source.filehandle, stateid, 'read');
    const direct = (step) =>
      atDataServers(
        stranger,
        { layout, filehandle: source.filehandle },
        step(stateid),
        stranger.mds.envelope.credential,
      );

    expect([await atMds(source, readWith), await direct(readWith)]).toEqual(['OK', ['OK', 'OK']]);
    expect([await atMds(source, writeWith), await direct(writeWith)]).toEqual(['OPENMODE', ['OPENMODE', 'OPENMODE']]);
    expect(await atMds(other, readWith)).toBe('BAD_STATEID');
    expect(await statusOf(Layout.get(stranger.mds, source.filehandle, stateid, 'readWrite'))).toBe('BAD_STATEID');
    expect(await statusOf(on({ ...source, client: stranger }, 'OFFLOAD_CANCEL', { stateid }))).toBe('BAD_STATEID');
    await end(source, stateid);
    expect([await atMds(source, readWith), await direct(readWith)]).toEqual([
      'BAD_STATEID',
      ['BAD_STATEID', 'BAD_STATEID'],
    ]);
  }
  expect(await statusOf(notify({ ...other, stateid: ANONYMOUS_STATEID }))).toBe('BAD_STATEID');
  const blind = await reader.openFile(other.name, { access: 'write', owner: 'blind' });
  expect(await statusOf(notify({ ...blind, client: reader }))).toBe('OPENMODE');
});

test('a copy stateid lapses unless reading has begun', async () => {
  const [source, target] = [await newFile(reader, 10), await newFile(writer)];
  const [used, unused] = [await notify(source), await notify(source)];
  await startCopy(source, target, used);
  await eventually(
    async () =>
      (await statusOf(Layout.get(reader.mds, source.filehandle, unused.sourceStateid, 'read'))) === 'PARTNER_NO_AUTH',
    { intervalMs: 250 },
  );
  expect([await statusOf(startCopy(source, target, unused)), await statusOf(startCopy(source, target, used))]).toEqual([
    'PARTNER_NO_AUTH',
    'OK',
  ]);
});

test('data servers outside --copy-peer are never connected to, and a source that vanishes ends the copy', {
  timeout: 120_000,
}, async () => {
  const far = await NetworkCluster.start({ flags: { control: ['--stripe-unit', '256K'], mds: ['--any-port'] } });
  const mds = far.named('mds-1');
  const near = await startCluster({ flags: ['--copy-peer', mds.host] });
  const client = keepAlive(await mount42(near));
  const source = await newFile(keepAlive(await mount42(mds)), LARGE);
  expect(await copy(source, await newFile(client), await notify(source))).toEqual({
    status: 'OK',
    count: BigInt(LARGE),
  });
  await eventually(async () => expect(await readBytes(far)).toEqual([LARGE, 0]));

  await mds.machine.limit(8);
  const target = await newFile(client);
  const copying = copy(source, target, await notify(source));
  await eventually(async () => (await near.json('copies')).copies[0]?.sourceServer === `${mds.host}:2049`);
  await mds.process.kill();
  const { status, count } = await copying;
  expect([status, count < LARGE]).toEqual(['OFFLOAD_DENIED', true]);
  expect((await target.read(0n, Number(count))).equals(source.data.subarray(0, Number(count)))).toBe(true);
});
