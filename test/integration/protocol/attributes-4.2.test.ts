import { ACCESS_BITS, attributeMask, bitsOf, intersects, isSubset, packAttributes, STATUS_NUMBERS } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { beforeAll, expect, test } from 'vitest';
import { keepAlive, mount, startCluster, statusOf, uniqueName } from './clients.ts';
import { mount42, newFile, on } from './offloads.ts';

const STRANGER = { uid: 7, gid: 7, groups: [] };
const NEW_ATTRIBUTES = attributeMask(
  'cloneBlockBytes',
  'spaceFreed',
  'changeType',
  'label',
  'modeWithUmask',
  'xattrSupport',
);

let cluster;
let client;
beforeAll(async () => {
  cluster = await startCluster();
  client = keepAlive(await mount42(cluster));
});

const supportedBy = async (each) => (await each.attributes(each.root, 'supportedAttributes')).supportedAttributes;

test('the server says that names need not be UTF-8, and what OPEN takes', async () => {
  const { charsetTraits, openArguments } = await client.attributes(client.root, 'charsetTraits', 'openArguments');
  expect(charsetTraits).toBe(1);
  expect(Object.fromEntries(Object.entries(openArguments).map(([name, mask]) => [name, bitsOf(mask)]))).toEqual({
    ...{ access: [1, 2, 3], deny: [0, 1, 2, 3], wants: [3, 4, 5, 20, 21] },
    ...{ claims: [0, 1, 2, 4, 5], creations: [0, 1, 3] },
  });
});

const set = (file, name, value, how = 'either') => on(file, 'SETXATTR', { name, value, how });

test('the new attributes are offered in minor version 2 alone, and labels can be turned off', async () => {
  expect(isSubset(NEW_ATTRIBUTES, await supportedBy(client))).toBe(true);
  expect(intersects(NEW_ATTRIBUTES, await supportedBy(await mount(cluster)))).toBe(false);
  expect(await client.attributes(client.root, 'changeType', 'xattrSupport')).toEqual({
    changeType: 'rising',
    xattrSupport: true,
  });
  const plain = await mount42(await startCluster({ flags: ['--security-labels', 'off'] }));
  expect(intersects(attributeMask('label'), await supportedBy(plain))).toBe(false);
});

test('mode_umask applies at creation, and nowhere else', async () => {
  const modeWithUmask = { mode: 0o2777, umask: 0o027 };
  const file = await client.openFile(uniqueName(), { create: { modeWithUmask } });
  expect(await client.attributes(file.filehandle, 'mode')).toEqual({ mode: 0o2750 });
  for (const create of [{ modeWithUmask, mode: 0o644 }, { modeWithUmask: { mode: 0, umask: 0o1000 } }])
    expect(await statusOf(client.openFile(uniqueName(), { create }))).toBe('INVAL');
  expect(await statusOf(on({ ...file, client }, 'SETATTR', { attributes: packAttributes({ modeWithUmask }) }))).toBe(
    'INVAL',
  );
  expect(await statusOf(client.attributes(file.filehandle, 'modeWithUmask'))).toBe('INVAL');
});

test('extended attributes are made, replaced, listed in pages and removed, within their limits', async () => {
  const file = await newFile(client);
  const made = await set(file, 'a', '\0\xff', 'create');
  expect(made.after).toBeGreaterThan(made.before);
  const statuses = [
    ['a', '', 'create'],
    ['b', '', 'replace'],
    ['b', '', 'unknown'],
    ['', ''],
    ['n'.repeat(256), ''],
    ['b', 'v'.repeat(65_537)],
  ];
  expect(await Promise.all(statuses.map((args) => statusOf(set(file, ...args))))).toEqual([
    'EXIST',
    'NOXATTR',
    'INVAL',
    'INVAL',
    'NAMETOOLONG',
    'XATTR2BIG',
  ]);
  await set(file, 'b', 'v'.repeat(65_536));
  expect(await statusOf(set(file, 'c', 'v'.repeat(65_536)))).toBe('XATTR2BIG');
  await set(file, 'c', '');
  expect(await on(file, 'GETXATTR', { name: 'a' })).toEqual({ value: '\0\xff' });

  const first = await on(file, 'LISTXATTRS', { cookie: 0n, maxBytes: 32 });
  expect(first).toMatchObject({ names: ['a', 'b'], eof: false });
  await on(file, 'REMOVEXATTR', { name: 'a' });
  await set(file, 'b', 'shorter', 'replace');
  expect(await on(file, 'LISTXATTRS', { cookie: first.cookie, maxBytes: 32 })).toMatchObject({
    names: ['c'],
    eof: true,
  });
  expect(await statusOf(on(file, 'LISTXATTRS', { cookie: 0n, maxBytes: 23 }))).toBe('TOOSMALL');
  for (const name of ['GETXATTR', 'REMOVEXATTR']) expect(await statusOf(on(file, name, { name: 'a' }))).toBe('NOXATTR');
});

test("extended attributes follow the file's mode, and a sticky directory's are its owner's", async () => {
  const stranger = await mount42(cluster, { credential: STRANGER });
  const file = await newFile(client);
  await set(file, 'a', 'v');
  const wanted = ACCESS_BITS.readXattr | ACCESS_BITS.writeXattr;
  const rights = async ({ filehandle }) => {
    const seen = { filehandle, client: stranger };
    const statuses = [await statusOf(on(seen, 'GETXATTR', { name: 'a' })), await statusOf(set(seen, 'b', 'v'))];
    return [...statuses, (await on(seen, 'ACCESS', { wanted })).allowed];
  };
  for (const [mode, expected] of [
    [0o600, ['ACCESS', 'ACCESS', 0]],
    [0o644, ['OK', 'ACCESS', 64]],
    [0o666, ['OK', 'OK', wanted]],
  ]) {
    await on(file, 'SETATTR', { attributes: packAttributes({ mode }) });
    expect(await rights(file)).toEqual(expected);
  }
  expect(await rights({ filehandle: client.root })).toEqual(['NOXATTR', 'ACCESS', 64]);
});

test('errors and statistics that a client reports reach the status and the metrics', async () => {
  const file = await newFile(client);
  const { stateid, deviceId } = await file.getLayout('readWrite');
  const range = { offset: 0, length: 1, stateid };
  const report = (status) =>
    on(file, 'LAYOUTERROR', { ...range, errors: [{ deviceId, status: STATUS_NUMBERS[status], operation: 25 }] });
  await report('PNFS_NO_LAYOUT');
  expect(await cluster.status()).toMatchObject({ health: 'ok', reason: '' });
  await report('NXIO');
  expect(await cluster.status()).toMatchObject({
    health: 'ok',
    reason: 'clients that report errors at data servers: 1',
  });
  for (const bytes of [100n, 300n, 200n])
    await on(file, 'LAYOUTSTATS', {
      ...range,
      read: { count: 1n, bytes },
      written: { count: 0n, bytes: 0n },
      deviceId,
      update: { type: 'files', body: '' },
    });
  const metrics = await (await fetch(`http://${cluster.host}:7480/metrics`)).text();
  expect(metrics).toMatch(/^weft_layout_errors_total\S* 1$/m);
  expect(metrics).toMatch(/^weft_layout_reported_bytes_total\S*"read"\S* 300$/m);
  expect(await statusOf(on(file, 'LAYOUTERROR', { ...range, stateid: file.stateid, errors: [] }))).toBe('BAD_STATEID');
});

test("a label is its owner's to set, and lasts through a restart as extended attributes do", async () => {
  const [first, second] = ['one_t', 'two_t'].map((data) => ({ format: 258, policy: 3, data }));
  const file = { ...(await client.openFile(uniqueName(), { create: { label: first, mode: 0o666 } })), client };
  expect(await client.attributes(file.filehandle, 'label')).toEqual({ label: first });
  expect(await client.attributes(client.root, 'label', 'type')).toEqual({ type: 'directory' });
  const relabel = (label, as = client) =>
    statusOf(on({ ...file, client: as }, 'SETATTR', { attributes: packAttributes({ label }) }));
  expect(await relabel(second, await mount42(cluster, { credential: STRANGER }))).toBe('PERM');
  expect([await relabel({ ...second, data: 'x'.repeat(2049) }), await relabel(second)]).toEqual(['BADLABEL', 'OK']);
  await set(file, 'kept', 'value');

  await cluster.restart();
  const later = await mount42(cluster);
  expect(await later.attributes(file.filehandle, 'label')).toEqual({ label: second });
  expect((await later.mds.call(op.PUTFH(file), op.GETXATTR({ name: 'kept' })))[1]).toEqual({ value: 'value' });
});
