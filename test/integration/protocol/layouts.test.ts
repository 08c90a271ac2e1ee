import { randomBytes } from 'node:crypto';
import {
  ALL_ONES,
  ANONYMOUS_STATEID,
  CURRENT_STATEID,
  deviceDeletion,
  NfsError,
  packAttributes,
  timeOfNs,
  ZERO_VERIFIER,
} from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { decode } from '@weft/xdr';
import { beforeAll, describe, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { contentOf, createWithLayout, mount, openStep, startCluster, statusOf, UNIT, uniqueName } from './clients.ts';

let cluster;
beforeAll(async () => {
  cluster = await startCluster();
});

const layoutGet = (change) =>
  op.LAYOUTGET({
    signalAvailable: false,
    type: 'files',
    ioMode: 'readWrite',
    offset: 0n,
    length: 4096n,
    minLength: 0n,
    maxBytes: 4096,
    ...change,
  });

const layoutCommit = ({ layout }, lastWriteOffset) =>
  op.LAYOUTCOMMIT({
    offset: 0n,
    length: ALL_ONES,
    reclaim: false,
    stateid: layout.stateid,
    lastWriteOffset,
    update: { type: 'files', body: '' },
  });

const set = (client, file, attributes) =>
  client.mds.call(op.PUTFH(file), op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes(attributes) }));

describe('LAYOUTGET', () => {
  test('inside OPEN, after GETFH, ACCESS and GETATTR, covers the whole file', async () => {
    const { mds } = await mount(cluster);
    const creation = { kind: 'guarded', attributes: packAttributes({}) };
    const open = openStep({ creation, claim: { kind: 'name', name: uniqueName() } });
    const between = [op.GETFH(), op.ACCESS({ wanted: 1 }), op.GETATTR({ mask: [0x18] })];
    const results = await mds.call(op.PUTROOTFH(), open, ...between, layoutGet({ stateid: CURRENT_STATEID }));
    expect(results.at(-1)).toMatchObject({
      returnOnClose: true,
      stateid: { seqid: 1 },
      segments: [{ offset: 0n, length: ALL_ONES, ioMode: 'readWrite' }],
    });
  });

  test.each([
    ['UNKNOWN_LAYOUTTYPE', { type: 'unknown' }],
    ['BADIOMODE', { ioMode: 'any' }],
    ['INVAL', { minLength: 4097n }],
    ['INVAL', { offset: ALL_ONES - 1n }],
    ['TOOSMALL', { maxBytes: 64 }],
    ['BAD_STATEID', { stateid: ANONYMOUS_STATEID }],
  ])('answers %s to %o', async (status, change) => {
    const client = await mount(cluster);
    const file = await client.openFile(uniqueName(), { create: {} });
    expect(await statusOf(client.mds.call(op.PUTFH(file), layoutGet({ stateid: file.stateid, ...change })))).toBe(
      status,
    );
  });

  test('raises the seqid, and a return of part of the file keeps the layout', async () => {
    const client = await mount(cluster);
    const file = await createWithLayout(client);
    const { stateid } = await file.getLayout('read');
    const giveBack = async (ioMode, length) => {
      const scope = { kind: 'file', offset: 0n, length, stateid, body: '' };
      return (
        await client.mds.call(op.PUTFH(file), op.LAYOUTRETURN({ reclaim: false, type: 'files', ioMode, scope }))
      )[1].stateid?.seqid;
    };
    const seqids = [
      stateid.seqid,
      await giveBack('any', 10n),
      await giveBack('read', ALL_ONES),
      await giveBack('readWrite', ALL_ONES),
    ];
    expect(seqids).toEqual([2, 3, 4, undefined]);
  });
});

describe('the device', () => {
  test('is listed in 4.1 only, and says how much room it needs', async () => {
    const client = await mount(cluster);
    const { deviceId } = (await createWithLayout(client)).layout;
    const list = [
      op.PUTROOTFH(),
      op.GETDEVICELIST({ type: 'files', maxDevices: 8, cookie: 0n, verifier: ZERO_VERIFIER }),
    ];
    expect((await client.mds.call(...list))[1]).toMatchObject({ deviceIds: [deviceId], eof: true });
    expect(await statusOf((await mount(cluster, { minorVersion: 2 })).mds.call(...list))).toBe('NOTSUPP');

    const info = (change) =>
      client.mds.call(op.GETDEVICEINFO({ deviceId, type: 'files', notifications: [0xff], ...change }));
    const { status, detail } = await info({ maxBytes: 8 }).catch((error) => error);
    expect(status).toBe('TOOSMALL');
    expect((await info({ maxBytes: detail.neededBytes }))[0].notifications).toEqual([6]);
    expect(await statusOf(info({ maxBytes: 0, deviceId: 'no such deviceid' }))).toBe('NOENT');
  });

  test('is replaced when a data server comes back: clients get a recall, then the deletion', async () => {
    const own = await startCluster();
    const heard = [];
    const callbacks = {
      CB_LAYOUTRECALL({ scope }) {
        heard.push(scope.kind);
        throw new NfsError('NOMATCHING_LAYOUT');
      },
      CB_NOTIFY_DEVICEID: ({ changes }) =>
        void heard.push(changes.map(({ mask, values }) => [mask, decode(deviceDeletion, values)])),
    };
    const file = await createWithLayout(await mount(own, { callbacks }));
    const { deviceId } = file.layout;
    await own.restart('ds-1');
    await eventually(() => expect(heard).toEqual(['file', [[[4], { type: 'files', deviceId }]]]));
    expect((await file.getLayout('readWrite')).deviceId).not.toBe(deviceId);
  });
});

describe('a recall', () => {
  test('carries the next seqid, holds off LAYOUTGET, is retried on DELAY and ends with the return', async () => {
    const recalls = [];
    const CB_LAYOUTRECALL = ({ scope }) => {
      if (recalls.push(scope) === 1) throw new NfsError('DELAY');
    };
    const client = await mount(cluster, { minorVersion: 2, callbacks: { CB_LAYOUTRECALL } });
    const file = await createWithLayout(client);
    const recalled = cluster.json('recall', `/${file.name}`);
    await eventually(() => recalls.length === 2);
    const scope = {
      kind: 'file',
      filehandle: file.filehandle,
      offset: 0n,
      length: ALL_ONES,
      stateid: { ...file.layout.stateid, seqid: 2 },
    };
    expect(recalls).toEqual([scope, scope]);
    expect(await statusOf(file.getLayout('read'))).toBe('RECALLCONFLICT');
    await file.returnLayout();
    expect((await recalled).layouts).toMatchObject([{ answer: 'OK', outcome: 'returned' }]);
  });

  test('ends at once when the client has forgotten the layout', async () => {
    const CB_LAYOUTRECALL = () => Promise.reject(new NfsError('NOMATCHING_LAYOUT'));
    const file = await createWithLayout(await mount(cluster, { callbacks: { CB_LAYOUTRECALL } }));
    expect((await cluster.json('recall', file.name)).layouts).toMatchObject([{ outcome: 'forgotten' }]);
  });
});

describe('attributes', () => {
  test('follow writes with no LAYOUTCOMMIT, and hold still without them', async () => {
    const [writer, observer] = [await mount(cluster), await mount(cluster)];
    const file = await createWithLayout(writer);
    const look = () => observer.attributes(file.filehandle, 'size', 'change', 'modifyTime');
    const empty = await look();
    await file.write(BigInt(UNIT), Buffer.from('first'), 'fileSync');
    const written = await look();
    await file.write(BigInt(UNIT), Buffer.from('again'));
    const overwritten = await look();
    expect([written.size, overwritten.size]).toEqual([BigInt(UNIT + 5), BigInt(UNIT + 5)]);
    expect(empty.change < written.change && written.change < overwritten.change).toBe(true);
    expect(overwritten.modifyTime).not.toEqual(written.modifyTime);
    expect(await look()).toEqual(overwritten);
  });

  test('are not undone by a late LAYOUTCOMMIT', async () => {
    const client = await mount(cluster);
    const file = await createWithLayout(client);
    await file.write(0n, randomBytes(3 * UNIT));
    expect((await client.mds.call(op.PUTFH(file), layoutCommit(file, 10n)))[1].newSize).toBe(BigInt(3 * UNIT));
    await file.write(0n, randomBytes(3 * UNIT));
    const time = timeOfNs(1_000_000_000_123_456_789n);
    await set(client, file, { size: 100n });
    await set(client, file, { setModifyTime: { kind: 'clientTime', time } });
    await client.mds.call(op.PUTFH(file), layoutCommit(file, BigInt(3 * UNIT - 1)));
    await file.close();
    expect(await client.attributes(file.filehandle, 'size', 'modifyTime')).toEqual({ size: 100n, modifyTime: time });
  });

  test('a data server gives zeros for holes, and eof only at the true end', async () => {
    const client = await mount(cluster);
    const file = await createWithLayout(client);
    const read = async (unit) => {
      const offset = BigInt(unit * UNIT);
      const session = await client.dataServer(file.layout.locate(offset).server);
      const [, { data, eof }] = await session.call(
        op.PUTFH(file),
        op.READ({ stateid: { ...file.stateid, seqid: 0 }, offset, count: UNIT }),
      );
      return [data.length, data.some((byte) => byte !== 0), eof];
    };
    expect(await read(0)).toEqual([0, false, true]);
    await file.write(BigInt(UNIT), Buffer.from('on the other server'));
    expect([await read(0), await read(1), await read(2)]).toEqual([
      [UNIT, false, false],
      [19, true, true],
      [0, false, true],
    ]);
    await set(client, file, { size: BigInt(UNIT) });
    expect(await read(0)).toEqual([UNIT, false, true]);
  });

  test('the metadata server moves a megabyte that straddles many units, in one request', async () => {
    const client = await mount(cluster);
    const name = uniqueName();
    const file = await client.openFile(name, { create: {} });
    const data = randomBytes(1024 * 1024);
    const [, { count }] = await client.mds.call(
      op.PUTFH(file),
      op.WRITE({ stateid: file.stateid, offset: 7n, stability: 'fileSync', data }),
    );
    expect(count).toBe(data.length);
    await file.getLayout('read');
    expect((await file.read(7n, 2 * data.length)).equals(data)).toBe(true);
    expect((await contentOf(client, name)).subarray(7).equals(data)).toBe(true);
  });
});
