import { existsSync } from 'node:fs';
import {
  ACE_FLAGS,
  ANONYMOUS_STATEID,
  attributeMask,
  packAttributes,
  RIGHTS,
  timeOfNs,
  unpackAttributes,
  ZERO_VERIFIER,
} from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { beforeAll, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { atDataServers, createWithLayout, mount, readWith, startCluster, statusOf, uniqueName } from './clients.ts';
import { copiesOnDisk, makeDirectory, putFile } from './files.ts';

const USER = { uid: 7, gid: 7, groups: [] };

let cluster;
let client;
beforeAll(async () => {
  cluster = await startCluster();
  client = await mount(cluster);
});

const set = (file, attributes, by = client) =>
  by.mds.call(op.PUTFH(file), op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes(attributes) }));
const allow = (who, rights, flags = 0) => ({ type: 0, flags, rights, who });

test("named attributes are files that follow their file's permissions, survive a restart, and go with it", async () => {
  const own = await startCluster();
  const owner = uniqueName();
  const before = await mount(own, { owner });
  const file = await putFile(before, 'file', 0);
  const directoryOf = async (by, create) =>
    (await by.mds.call(op.PUTFH(file), op.OPENATTR({ create }), op.GETFH()))[2].filehandle;
  expect(await statusOf(directoryOf(before, false))).toBe('NOENT');
  const directory = await directoryOf(before, true);
  const fork = await putFile(before, 'fork', 100, directory);
  await own.restart();

  const [root, user] = [await mount(own, { owner }), await mount(own, { credential: USER })];
  expect(await root.attributes(file.filehandle, 'hasNamedAttributes')).toEqual({ hasNamedAttributes: true });
  expect(await root.attributes(fork.filehandle, 'type', 'size')).toEqual({ type: 'namedAttribute', size: 100n });
  const open = (access) => user.openFile('fork', { directory, access });
  const opened = await open('read');
  expect((await opened.read(0n, 200)).equals(fork.data)).toBe(true);
  await opened.close();
  expect(await statusOf(open('write'))).toBe('ACCESS');
  await set(file, { mode: 0o600 }, root);
  expect(await statusOf(open('read'))).toBe('ACCESS');
  expect(await statusOf(root.mds.call(op.PUTFH(fork), op.SAVEFH(), op.PUTROOTFH(), op.LINK({ name: 'out' })))).toBe(
    'XDEV',
  );
  expect((await own.json('fsck')).problems).toEqual([]);

  const [{ path }] = copiesOnDisk(own, fork, 0, 6);
  await root.remove('file');
  await eventually(() => !existsSync(path), { timeoutMs: 30_000 });
  expect(await statusOf(root.attributes(directory, 'type'))).toBe('STALE');
  expect((await own.json('fsck')).problems).toEqual([]);
});

test('creation time and the flags of other systems are kept, and a masked mode leaves the other bits', async () => {
  const file = await putFile(client, uniqueName(), 0);
  const kept = { birthTime: timeOfNs(-5n), backupTime: timeOfNs(9n), isHidden: true };
  await set(file, kept);
  await set(file, { isArchived: true, maskedMode: { mode: 0o077, mask: 0o022 } });
  const names = [...Object.keys(kept), 'isArchived', 'isSystem', 'mode'];
  expect(await client.attributes(file.filehandle, ...names)).toEqual({
    ...kept,
    isArchived: true,
    isSystem: false,
    mode: 0o666,
  });
  expect(await statusOf(set(file, { isHidden: false }, await mount(cluster, { credential: USER })))).toBe('PERM');
});

test('a change of the ACL reaches the data servers, and a bad one changes nothing', async () => {
  const file = await createWithLayout(client);
  await set(file, { acl: [allow('7', RIGHTS.read)] });
  expect(await atDataServers(client, file, readWith(file.stateid), USER)).toEqual(['OK', 'OK']);
  const bad = {
    BADOWNER: [allow('alice', 1)],
    ATTRNOTSUPP: [{ ...allow('7', 1), type: 2 }],
    INVAL: [allow('7', 0x800)],
    NOSPC: Array(257).fill(allow('7', 1)),
  };
  for (const [status, acl] of Object.entries(bad)) expect(await statusOf(set(file, { acl }))).toBe(status);
  expect(await client.attributes(file.filehandle, 'acl', 'mode')).toEqual({ acl: [allow('7', RIGHTS.read)], mode: 0 });
  await set(file, { acl: [allow('8', RIGHTS.read)] });
  expect(await atDataServers(client, file, readWith(file.stateid), USER)).toEqual(['ACCESS', 'ACCESS']);
});

test('only `dacl` shows what was inherited automatically', async () => {
  const directory = await makeDirectory(client, uniqueName());
  await set(
    { filehandle: directory },
    { flaggedAcl: { flags: 1, entries: [allow('OWNER@', 7, ACE_FLAGS.filesInherit)] } },
  );
  const { filehandle } = await putFile(client, 'file', 0, directory);
  expect(await client.attributes(filehandle, 'acl', 'flaggedAcl')).toEqual({
    acl: [allow('OWNER@', 7)],
    flaggedAcl: { flags: 1, entries: [allow('OWNER@', 7, ACE_FLAGS.inherited)] },
  });
});

test('a referral is absent, says where it leads, lasts, and is taken away only by an administrator', async () => {
  const own = await startCluster();
  await makeDirectory(await mount(own), 'sites');
  await own.weft('referral', 'add', '/sites/b', 'b.example:/x/y', '192.0.2.9:2050:/');
  await own.restart();
  const locations = [
    { host: 'b.example', port: 2049, path: '/x/y' },
    { host: '192.0.2.9', port: 2050, path: '/' },
  ];
  expect(await own.json('referral', 'list')).toEqual({ referrals: [{ path: '/sites/b', locations }] });

  const { mds } = await mount(own);
  const inSites = (...steps) =>
    mds.call(op.PUTROOTFH(), op.LOOKUP({ name: 'sites' }), ...steps).then((results) => results.at(-1));
  const at = (step) => inSites(op.LOOKUP({ name: 'b' }), step);
  for (const step of [op.GETFH(), op.LOOKUP({ name: 'x' }), op.GETATTR({ mask: attributeMask('fileSystemId') })])
    expect(await statusOf(at(step))).toBe('MOVED');
  expect(unpackAttributes(await at(op.GETATTR({ mask: attributeMask('locations', 'size') })))).toEqual({
    locations: {
      root: ['sites', 'b'],
      locations: [
        { servers: ['b.example'], path: ['x', 'y'] },
        { servers: ['192.0.2.9.8.2'], path: [] },
      ],
    },
  });
  const list = (...names) =>
    inSites(
      op.READDIR({
        cookie: 0n,
        verifier: ZERO_VERIFIER,
        maxNameBytes: 999,
        maxBytes: 999,
        mask: attributeMask(...names),
      }),
    );
  expect(unpackAttributes((await list('size', 'readError')).entries[0].attributes)).toEqual({ readError: 'MOVED' });
  expect([await statusOf(list('size')), await statusOf(inSites(op.REMOVE({ name: 'b' })))]).toEqual([
    'MOVED',
    'ACCESS',
  ]);

  const refusals = [
    [['add', '/sites', 'h:/'], 'exists, and is not a referral'],
    [['add', '/none/b', 'h:/'], 'does not exist'],
    [['add', '/sites/b/c', 'h:/'], 'inside another referral'],
    [['add', '/c', 'h'], 'HOST:/PATH'],
    [['remove', '/sites'], 'is not a referral'],
  ];
  for (const [args, cause] of refusals) expect((await own.weft('referral', ...args)).stderr).toContain(cause);
  await own.weft('referral', 'remove', '/sites/b');
  expect(await statusOf(at(op.GETFH()))).toBe('NOENT');
});
