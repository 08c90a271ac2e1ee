import {
  ACCESS_BITS,
  ANONYMOUS_STATEID,
  attributeMask,
  packAttributes,
  unpackAttributes,
  ZERO_VERIFIER,
} from '@weft/nfs';
import { OpenFile, op, Session, sendCompound } from '@weft/nfs-client';
import { MOUNT } from '@weft/nfs3';
import { connect, requestOf } from '@weft/rpc';
import { beforeAll, describe, expect, test } from 'vitest';
import { runWeft } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { ExportsFile } from '../../support/exports-file.ts';
import { call3 } from '../../support/nfs3.ts';
import { Scope } from '../../support/scope.ts';
import {
  atDataServers,
  createWithLayout,
  mount,
  openStep,
  ROOT,
  readWith,
  sessionOptions,
  startCluster,
  statusOf,
  uniqueName,
  writeWith,
} from './clients.ts';
import { lockHost, toSet } from './nfs3.ts';
import { copy, mount42, on, startCopy } from './offloads.ts';

const [ADMIN, RED, BLUE, OUTSIDER] = [1, 2, 3, 4].map((host) => `127.0.9.${host}`);
const rw = (clients, given = {}) => ({ clients, access: 'read-write', ...given });
const EXPORTS = {
  '/': [rw(ADMIN)],
  '/teams/red': [rw(ADMIN), rw(RED)],
  '/teams/red/vault': [rw(ADMIN)],
  '/teams/blue': [rw(ADMIN), rw(BLUE)],
  '/public': [rw(ADMIN), { clients: [RED, BLUE] }],
  '/drop': [rw(RED, { security: 'none', anonymousUid: 7, anonymousGid: 8 })],
};
const both = (status) => [status, status];

let file;
let cluster;
let admin;
let red;
let blue;
beforeAll(async () => {
  file = await ExportsFile.create(EXPORTS);
  cluster = await startCluster({ flags: [...file.flags, '--nfs3', '--rpcbind-port', 0, '--security', 'sys'] });
  [admin, red, blue] = await Promise.all([ADMIN, RED, BLUE].map((localAddress) => mount42(cluster, { localAddress })));
});

const walk = (path) => [op.PUTROOTFH(), ...path.split('/').flatMap((name) => (name ? op.LOOKUP({ name }) : []))];
const at = async (client, path) => (await client.mds.call(...walk(path), op.GETFH())).at(-1);
const inPath = (client, path, ...steps) => statusOf(client.mds.call(...walk(path), ...steps));
const makeDirectory = (name) => op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({}) });
const get = (...names) => op.GETATTR({ mask: attributeMask(...names) });

async function list(client, path, maxBytes = 4096) {
  const names = [];
  for (let cookie = 0n; ; ) {
    const step = op.READDIR({ cookie, verifier: ZERO_VERIFIER, maxNameBytes: maxBytes, maxBytes, mask: [] });
    const { entries, eof } = (await client.mds.call(...walk(path), step)).at(-1);
    names.push(...entries.map(({ name }) => name));
    if (eof) return names.sort();
    cookie = entries.at(-1).cookie;
  }
}

/** Open, with a layout and some bytes. */
async function fileIn(client, path, name = uniqueName()) {
  const made = await createWithLayout(client, name, { directory: (await at(client, path)).filehandle });
  await made.write(0n, Buffer.from('secret'), 'fileSync');
  return Object.assign(made, { client });
}

async function openIn(client, path, name, access) {
  const directory = (await at(client, path)).filehandle;
  return Object.assign(await client.openFile(name, { directory, access }), { client });
}

/** Runs `work` under other rules. */
async function under(changes, work) {
  await file.change(cluster, { ...EXPORTS, ...changes });
  try {
    await work();
  } finally {
    await file.change(cluster, EXPORTS);
  }
}

describe('the pseudo file system', () => {
  test('shows a client the ways to its exports, and nothing else', async () => {
    await admin.mds.call(op.PUTROOTFH(), makeDirectory('private'));
    expect(await list(admin, '/')).toEqual(['private', 'public', 'teams']);
    expect(await list(red, '/', 60)).toEqual(['drop', 'public', 'teams']);
    expect([await list(red, '/teams'), await list(blue, '/teams')]).toEqual([['red'], ['blue']]);
    for (const path of ['/private', '/teams/blue', '/absent']) expect(await inPath(red, path), path).toBe('NOENT');
    expect(await list(red, '/teams/red')).not.toContain('vault');
    expect(await inPath(red, '/teams/red/vault')).toBe('ACCESS');
  });

  test('offers the flavours of the exports, and last the one that names no user', async () => {
    const [, flavors] = await red.mds.call(op.PUTROOTFH(), op.SECINFO_NO_NAME({ of: 'current' }));
    expect(flavors).toEqual([{ kind: 'system' }, { kind: 'none' }]);
  });

  test('cannot be changed, and tells nothing of the directories that it stands for', async () => {
    const [, attributes, { allowed }] = await red.mds.call(op.PUTROOTFH(), get('mode'), op.ACCESS({ wanted: 0x1ff }));
    expect([unpackAttributes(attributes), allowed]).toEqual([{ mode: 0o555 }, ACCESS_BITS.read | ACCESS_BITS.lookup]);
    const { name } = await fileIn(admin, '/');
    const creation = { kind: 'guarded', attributes: packAttributes({}) };
    for (const [step, status] of [
      [makeDirectory('new'), 'ROFS'],
      [op.REMOVE({ name }), 'ROFS'],
      [op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes({ mode: 0 }) }), 'ROFS'],
      [openStep({ claim: { kind: 'name', name }, creation }), 'ROFS'],
      [openStep({ claim: { kind: 'name', name } }), 'NOENT'],
      [openStep({ claim: { kind: 'name', name: 'teams' } }), 'ISDIR'],
      [op.OPENATTR({ create: false }), 'ACCESS'],
      [op.LISTXATTRS({ cookie: 0n, maxBytes: 512 }), 'ACCESS'],
    ])
      expect(await inPath(red, '/', step)).toBe(status);
  });
});

describe('no way leads out of an export:', () => {
  test('not LOOKUPP', async () => {
    expect(await inPath(red, '/teams/red', op.LOOKUPP(), op.LOOKUP({ name: 'blue' }))).toBe('NOENT');
    expect(await inPath(red, '/teams/red', op.LOOKUPP(), op.LOOKUPP(), makeDirectory('x'))).toBe('ROFS');
    expect(await inPath(red, '/teams/red', op.LOOKUPP(), op.LOOKUPP(), op.LOOKUPP())).toBe('NOENT');
  });

  test("not another's handle, even of a file that is open and has no name, nor one that is made up", async () => {
    const [named, nameless] = [await fileIn(blue, '/teams/blue'), await fileIn(blue, '/teams/blue')];
    await blue.mds.call(...walk('/teams/blue'), op.REMOVE(nameless));
    const attributes = (await blue.mds.call(op.PUTFH(named), op.OPENATTR({ create: true }), op.GETFH())).at(-1);
    const vault = await fileIn(admin, '/teams/red/vault');
    for (const other of [named, nameless, attributes, vault, await at(blue, '/teams/blue')])
      expect(await statusOf(red.mds.call(op.PUTFH(other), get('size')))).toBe('STALE');
    for (const own of [nameless, attributes])
      expect(await statusOf(blue.mds.call(op.PUTFH(own), get('size')))).toBe('OK');

    const own = await fileIn(red, '/teams/red');
    const forged = named.filehandle.slice(0, 24) + own.filehandle.slice(24);
    expect(await statusOf(red.mds.call(op.PUTFH({ filehandle: forged })))).toBe('BADHANDLE');
  });

  test('not a link or a rename, even for a client of both exports', async () => {
    const made = await fileIn(admin, '/teams/blue');
    const between = (from, path, step) => statusOf(admin.mds.call(op.PUTFH(from), op.SAVEFH(), ...walk(path), step));
    const [link, rename] = [op.LINK({ name: uniqueName() }), op.RENAME({ from: made.name, to: uniqueName() })];
    const directory = await at(admin, '/teams/blue');
    expect(await between(directory, '/teams/red', op.RENAME({ from: 'absent', to: 'new' }))).toBe('XDEV');
    for (const path of ['/teams/red', '/teams', '/'])
      expect([await between(made, path, link), await between(directory, path, rename)], path).toEqual(both('XDEV'));
    expect([await between(made, '/teams/blue', link), await between(directory, '/teams/blue', rename)]).toEqual(
      both('OK'),
    );
  });

  test("not moving an export's directory, or one above it", async () => {
    const rename = (from, to) => [op.SAVEFH(), op.RENAME({ from, to })];
    await red.mds.call(...walk('/teams/red'), makeDirectory('decoy'));
    expect(await inPath(red, '/teams/red', ...rename('vault', 'mine'))).toBe('ACCESS');
    expect(await inPath(red, '/teams/red', ...rename('decoy', 'vault'))).toBe('ACCESS');
    expect(await inPath(red, '/teams/red', op.REMOVE({ name: 'vault' }))).toBe('ACCESS');
    expect(await inPath(admin, '/', ...rename('teams', 'squads'))).toBe('ACCESS');
  });

  test('not a data server, with the handle, the stateid and the name of a client that has a grant', async () => {
    const owner = uniqueName();
    const victim = await mount(cluster, { owner, localAddress: BLUE, verifier: 'one boot' });
    const secret = await fileIn(victim, '/teams/blue');
    expect(await atDataServers(victim, secret, readWith(secret.stateid))).toEqual(both('OK'));
    for (const server of new Set(secret.layout.stripes)) {
      const open = (localAddress) =>
        Session.open(server, sessionOptions({ owner, localAddress, verifier: 'one boot' }));
      await expect(open(OUTSIDER)).rejects.toThrow('badCredential');
      const outcomes = await Scope.around(async () => {
        const session = await open(RED);
        Scope.current.defer(() => session.connection.close());
        const steps = [readWith(secret.stateid)(0n), writeWith(secret.stateid)(0n)];
        return Promise.all(steps.map((step) => statusOf(session.call(op.PUTFH(secret), step))));
      });
      expect(outcomes).toEqual(both('ACCESS'));
    }
    await expect(mount(cluster, { localAddress: OUTSIDER })).rejects.toThrow('badCredential');
  });

  test('not COPY', async () => {
    const [secret, target] = [await fileIn(blue, '/teams/blue'), await fileIn(red, '/teams/red')];
    expect(await statusOf(startCopy({ ...secret, stateid: ANONYMOUS_STATEID }, target))).toBe('STALE');
    const shared = await openIn(red, '/public', (await fileIn(admin, '/public')).name, 'read');
    expect(await copy(shared, target)).toEqual({ status: 'OK', count: 6n });
  });
});

test('a read-only export refuses every change', async () => {
  const { name } = await fileIn(admin, '/public');
  const shared = await openIn(red, '/public', name, 'read');
  await shared.getLayout('read');
  expect(String(await shared.read(0n, 10))).toBe('secret');
  const anonymous = { ...shared, stateid: ANONYMOUS_STATEID };
  const source = await fileIn(red, '/teams/red');
  const creation = { kind: 'unchecked', attributes: packAttributes({}) };
  const onFile = (step) => red.mds.call(op.PUTFH(shared), step);
  const inDirectory = (...steps) => red.mds.call(...walk('/public'), ...steps);
  const attempts = [
    () => openIn(red, '/public', name, 'write'),
    () => inDirectory(openStep({ access: 'read', claim: { kind: 'name', name: 'new' }, creation })),
    () => inDirectory(makeDirectory('new')),
    () => inDirectory(op.REMOVE({ name })),
    () => inDirectory(op.SAVEFH(), op.RENAME({ from: name, to: 'new' })),
    () => red.mds.call(op.PUTFH(shared), op.SAVEFH(), ...walk('/public'), op.LINK({ name: 'new' })),
    () => onFile(writeWith(ANONYMOUS_STATEID)(0n)),
    () => onFile(op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes({ mode: 0 }) })),
    () => onFile(op.SETXATTR({ how: 'either', name: 'a', value: '' })),
    () => onFile(op.REMOVEXATTR({ name: 'a' })),
    () => onFile(op.OPENATTR({ create: true })),
    () => on(anonymous, 'ALLOCATE', { offset: 0, length: 1 }),
    () => on(anonymous, 'DEALLOCATE', { offset: 0, length: 1 }),
    () => startCopy(source, anonymous),
  ];
  for (const attempt of attempts) expect(await statusOf(attempt()), String(attempt)).toBe('ROFS');
  expect(await statusOf(shared.getLayout('readWrite'))).toBe('BADIOMODE');
  expect(await atDataServers(red, shared, writeWith(shared.stateid))).toEqual(both('ROFS'));
  const [, { allowed }] = await onFile(op.ACCESS({ wanted: 0x1ff }));
  expect(allowed & (ACCESS_BITS.modify | ACCESS_BITS.extend | ACCESS_BITS.writeXattr)).toBe(0);
});

describe.each([0, 1])('in NFSv4.%i, an export that wants another flavour', (minorVersion) => {
  async function callAs(credential, ...steps) {
    if (minorVersion > 0) return red.mds.callAs(credential, ...steps);
    const connection = await connect(cluster, { localAddress: RED });
    return sendCompound(connection, { minorVersion, credential }, steps).finally(() => connection.close());
  }

  test('says WRONGSEC, and SECINFO says which', async () => {
    expect(await statusOf(callAs(ROOT, ...walk('/drop')))).toBe('WRONGSEC');
    expect((await callAs(ROOT, op.PUTROOTFH(), op.SECINFO({ name: 'drop' })))[1]).toEqual([{ kind: 'none' }]);
    const drop = (await callAs(undefined, ...walk('/drop'), op.GETFH())).at(-1);
    const failed = (...steps) => callAs(ROOT, op.PUTFH(drop), ...steps).catch(({ status, index }) => [status, index]);
    expect(await failed(get('size'))).toEqual(['WRONGSEC', 0]);
    expect(await failed(op.SAVEFH(), get('size'))).toEqual(['WRONGSEC', 0]);
    expect(await failed(op.LOOKUP({ name: 'absent' }))).toEqual(['WRONGSEC', 1]);
    expect((await failed(op.SECINFO({ name: 'absent' })))[1]).toEqual([{ kind: 'none' }]);
  });

  test('is another device for a rename', async () => {
    const drop = (await callAs(undefined, ...walk('/drop'), op.GETFH())).at(-1);
    const steps = [op.PUTFH(drop), op.SAVEFH(), ...walk('/teams/red'), op.RENAME({ from: 'a', to: 'b' })];
    expect(await statusOf(callAs(ROOT, ...steps))).toBe('XDEV');
  });

  test('has anonymous ids of its own', async () => {
    const made = await callAs(undefined, ...walk('/drop'), makeDirectory(uniqueName()), get('owner', 'group'));
    expect(unpackAttributes(made.at(-1))).toEqual({ owner: '7', group: '8' });
  });
});

describe('NFSv3', () => {
  async function host(localAddress) {
    const connection = await connect(cluster, { localAddress });
    Scope.current.defer(() => connection.close());
    const ask = (name, args) => connection.call({ ...requestOf(MOUNT, name, args), credential: ROOT });
    return { ask, call: (name, args) => call3(connection, name, args, { credential: ROOT }) };
  }

  test('mounts and lists only what is offered, with its flavours', async () => {
    const { ask } = await host(RED);
    expect((await ask('EXPORT')).map(({ path }) => path)).toEqual(['/teams/red', '/public', '/drop']);
    for (const path of [
      '/',
      '/teams',
      '/teams/blue',
      '/teams/red/..',
      '/teams/red/../blue',
      '/teams/red/vault',
      '/absent',
    ])
      expect((await ask('MNT', path)).kind, path).toBe('ACCESS');
    expect([(await ask('MNT', '/teams/red')).flavors, (await ask('MNT', '/drop')).flavors]).toEqual([[1], [0]]);
    expect(await (await host(BLUE)).ask('DUMP')).toEqual([]);
  });

  test('is bound by the same rules', async () => {
    const { ask, call } = await host(RED);
    const [own, shared, drop] = await Promise.all(
      ['/teams/red', '/public', '/drop'].map(async (path) => (await ask('MNT', path)).handle),
    );
    const [secret, open] = [await fileIn(blue, '/teams/blue'), await fileIn(admin, '/public')];
    expect((await call('LOOKUP', { directory: own, name: '..' })).result.handle).toBe(own);
    const { entries } = (await call('READDIR', { handle: own, cookie: 0n, verifier: ZERO_VERIFIER, maxBytes: 8192 }))
      .result;
    expect(entries.map(({ name }) => name)).not.toContain('vault');
    const place = { directory: own, name: uniqueName() };
    for (const [name, args, status] of [
      ['LOOKUP', { directory: own, name: 'vault' }, 'ACCESS'],
      ['GETATTR', { handle: drop }, 'ACCESS'],
      ['GETATTR', { handle: red.root }, 'STALE'],
      ['READ', { handle: secret.filehandle, offset: 0n, count: 6 }, 'STALE'],
      ['READ', { handle: open.filehandle, offset: 0n, count: 6 }, 'OK'],
      ['LINK', { handle: secret.filehandle, place }, 'STALE'],
      ['LINK', { handle: open.filehandle, place }, 'XDEV'],
      ['RENAME', { from: { directory: shared, name: open.name }, to: place }, 'XDEV'],
      ['MKDIR', { place: { directory: shared, name: 'new' }, attributes: toSet() }, 'ROFS'],
      ['WRITE', { handle: open.filehandle, offset: 0n, count: 0, stability: 'fileSync', data: Buffer.of() }, 'ROFS'],
    ])
      expect((await call(name, args)).status, name).toBe(status);

    const locker = lockHost(cluster, 'red', RED);
    expect(await locker.lock({ handle: secret.filehandle })).toBe('staleHandle');
    expect(await locker.lock({ handle: open.filehandle })).toBe('readOnly');
    expect(await locker.lock({ handle: open.filehandle }, { isExclusive: false })).toBe('granted');
  });
});

describe('a changed file', () => {
  const afterRevocation = (made, step, status) =>
    eventually(async () => expect(await atDataServers(made.client, made, step(made.stateid))).toEqual(both(status)));

  test('takes away grants that data servers hold, and leaves others their handles and their I/O', async () => {
    const [ofRed, ofBlue] = [await fileIn(red, '/teams/red'), await fileIn(blue, '/teams/blue')];
    await afterRevocation(ofRed, writeWith, 'OK');
    await under({ '/teams/red': [{ clients: RED }] }, async () => {
      await afterRevocation(ofRed, writeWith, 'ROFS');
      expect(await atDataServers(red, ofRed, readWith(ofRed.stateid))).toEqual(both('OK'));
      expect(await atDataServers(blue, ofBlue, writeWith(ofBlue.stateid))).toEqual(both('OK'));

      await file.change(cluster, { ...EXPORTS, '/teams/red': [] });
      await afterRevocation(ofRed, readWith, 'ACCESS');
      expect(await statusOf(red.mds.call(op.PUTFH(ofRed)))).toBe('STALE');

      await file.change(cluster, { '/teams/blue': EXPORTS['/teams/blue'] });
      await expect(red.mds.call()).rejects.toThrow('badCredential');
      await eventually(() =>
        expect(atDataServers(red, ofRed, readWith(ofRed.stateid))).rejects.toThrow('badCredential'),
      );
    });
    await afterRevocation(ofRed, writeWith, 'OK');
  });

  test('squashes the user of a file that is open, and recalls the delegations of that export alone', async () => {
    const recalled = [];
    const callbacks = { CB_RECALL: ({ filehandle }) => void recalled.push(filehandle) };
    const holder = await mount(cluster, { localAddress: RED, callbacks });
    const delegate = async (path) => {
      const { filehandle } = await fileIn(admin, path).then(async (made) => (await made.close()) ?? made);
      const want = op.WANT_DELEGATION({ want: 0x100, claim: { kind: 'handle' } });
      expect((await holder.mds.call(op.PUTFH({ filehandle }), want))[1].kind).toBe('read');
      return filehandle;
    };
    await delegate('/public');
    const delegated = await delegate('/teams/red');
    const directory = (await at(red, '/teams/red')).filehandle;
    const own = Object.assign(await createWithLayout(red, uniqueName(), { directory, create: { mode: 0o600 } }), {
      client: red,
    });
    await afterRevocation(own, readWith, 'OK');
    await under({ '/teams/red': [rw(RED, { squash: 'root' })] }, async () => {
      await afterRevocation(own, readWith, 'ACCESS');
      await eventually(() => expect(recalled).toEqual([delegated]));
    });
  });

  test('ends a copy stateid whose user is now squashed', async () => {
    const source = await fileIn(red, '/teams/red');
    const { stateid } = await on(source, 'COPY_NOTIFY', { destination: { kind: 'name', name: 'elsewhere' } });
    const read = () => statusOf(admin.mds.call(op.PUTFH(source), op.READ({ stateid, offset: 0n, count: 1 })));
    expect(await read()).toBe('OK');
    await under({ '/teams/red': [rw(ADMIN), rw(RED, { squash: 'root' })] }, async () =>
      expect(await read()).toBe('ACCESS'),
    );
  });

  test('lets a client pass through an export that wants another flavour, and says WRONGSEC of its own names', () =>
    under({ '/teams': [rw(RED, { security: 'none' })] }, async () => {
      expect([await inPath(red, '/teams/red'), await inPath(red, '/teams/absent')]).toEqual(['OK', 'WRONGSEC']);
      const flavors = (await red.mds.call(...walk('/teams'), op.SECINFO({ name: 'absent' }))).at(-1);
      expect(flavors[0]).toEqual({ kind: 'none' });
    }));

  test('divides a tree that is in use: a file with a name on each side belongs to both', async () => {
    const name = uniqueName();
    await red.mds.call(...walk('/teams/red'), makeDirectory(name));
    const [moved, linked] = [await fileIn(red, `/teams/red/${name}`), await fileIn(red, `/teams/red/${name}`)];
    await red.mds.call(op.PUTFH(linked), op.SAVEFH(), ...walk('/teams/red'), op.LINK(linked));
    const nameless = await fileIn(red, `/teams/red/${name}`);
    await red.mds.call(...walk(`/teams/red/${name}`), op.REMOVE(nameless));
    const seen = (client) => Promise.all([moved, linked].map((each) => statusOf(client.mds.call(op.PUTFH(each)))));
    await under({ [`/teams/red/${name}`]: [rw(BLUE)] }, async () => {
      for (const [client, status] of [
        [red, 'STALE'],
        [blue, 'OK'],
      ])
        expect(await statusOf(client.mds.call(op.PUTFH(nameless)))).toBe(status);
      expect([await seen(red), await seen(blue)]).toEqual([['STALE', 'OK'], both('OK')]);
      await red.mds.call(...walk('/teams/red'), op.REMOVE(linked));
      expect(await seen(red)).toEqual(both('STALE'));
    });
  });

  test('serves an export whose path a file is in once that has gone', async () => {
    const { name } = await fileIn(admin, '/');
    await under({ [`/${name}/inner`]: [rw(BLUE)] }, async () => {
      expect([await inPath(blue, `/${name}`), await inPath(blue, '/teams/blue')]).toEqual(['NOENT', 'OK']);
      expect(cluster.logs()).toMatch(new RegExp(`${name}/inner.*an export is not served`));
      await admin.remove(name);
      await eventually(async () => expect(await inPath(blue, `/${name}/inner`)).toBe('OK'));
    });
  });

  test('that is bad leaves the old rules in force, and `exports check` and a start say the same of it', async () => {
    const line = `${file.path}:5: unknown key 'acess'`;
    await file.change(cluster, `exports:\n- path: /\n  rules:\n  - clients: 0.0.0.0/0\n    acess: none\n`);
    expect(cluster.logs()).toContain(line);
    expect([await inPath(red, '/teams/red'), await inPath(red, '/teams/blue')]).toEqual(['OK', 'NOENT']);
    for (const args of [
      ['exports', 'check', file.path],
      ['up', '--data', `${file.path}.data`, '--http-port', 'off', ...file.flags],
    ])
      expect(await runWeft(args)).toMatchObject({ code: 1, stderr: expect.stringContaining(`weft: ${line}`) });

    await file.change(cluster, { '/': [rw(ADMIN, { security: 'krb5p' })] });
    expect(cluster.logs()).toContain('security krb5p needs a server that has --keytab');
    await file.change(cluster, EXPORTS);
    const { stdout } = await runWeft(['exports', 'check', file.path, '--squash', 'all']);
    expect(stdout).toMatch(/^\/drop +127.0.9.2\/32 +read-write +all +7:8 +none +optional +reserved$/m);
  });
});

test('a removed file that is open stays in its export across a restart', async () => {
  const options = { owner: uniqueName(), localAddress: BLUE, verifier: 'one boot' };
  const client = await mount(cluster, options);
  const nameless = await fileIn(client, '/teams/blue');
  await client.mds.call(...walk('/teams/blue'), op.REMOVE(nameless));
  await cluster.restart();
  const reclaim = openStep({ claim: { kind: 'previous', delegationType: 'none' } });
  const other = await mount(cluster, { localAddress: RED });
  expect(await statusOf(other.mds.call(op.PUTFH(nameless)))).toBe('STALE');
  await mount(cluster, options, async (again) => {
    const [, { stateid }] = await again.mds.call(op.PUTFH(nameless), reclaim);
    expect(String(await new OpenFile(again, nameless.filehandle, stateid).read(0n, 10))).toBe('secret');
  });
});
