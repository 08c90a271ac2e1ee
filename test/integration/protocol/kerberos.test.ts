import { randomBytes } from 'node:crypto';
import {
  ACE_FLAGS,
  ANONYMOUS_STATEID,
  attributeMask,
  NfsError,
  operationMask,
  packAttributes,
  RIGHTS,
  SEQUENCE_FLAGS,
  SHARE,
  toNetworkAddress,
} from '@weft/nfs';
import { callbackOffer, MACHINE_PROTECTION, op, Session, sendCompound, signIn, signOut } from '@weft/nfs-client';
import { connect, MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { beforeAll, describe, expect, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { runWeft } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { ExportsFile } from '../../support/exports-file.ts';
import { Kdc } from '../../support/kdc.ts';
import { Scope, temporaryFolder } from '../../support/scope.ts';
import {
  createWithLayout,
  mount,
  openStep,
  ROOT,
  readWith,
  reclaimOpen,
  sessionOptions,
  startCluster,
  statusOf,
  UNIT,
  uniqueName,
} from './clients.ts';

const MACHINE = 'nfs/client.weft.test';
const VERIFIER = 'one boot';

let kdc;
let cluster;
beforeAll(async () => {
  kdc = await Kdc.start();
  await kdc.add(MACHINE);
  const rule = { clients: '127.0.0.0/8', access: 'read-write' };
  const exported = await ExportsFile.create({ '/': [rule], '/secret': [{ ...rule, security: 'krb5p' }] });
  cluster = await startCluster({ flags: [...kdc.flags, ...exported.flags] });
});

const mountAs = (principal, flavor = 'krb5i', options = {}) =>
  mount(cluster, { kerberos: kdc.as(principal, flavor), ...options });

/** A connection from an address of its own, which sends single operations. */
async function otherHost() {
  const connection = await connect(cluster, { localAddress: await loopbackAddress() });
  Scope.current.defer(() => connection.close());
  const send = (credential, step, minorVersion = 1) => sendCompound(connection, { minorVersion, credential }, [step]);
  return {
    connection,
    send,
    status: (...args) => statusOf(send(...args)),
    signIn: (principal, flavor = 'krb5i') => signIn(connection, kdc.as(principal, flavor)),
  };
}

const exchange = (owner, verifier, protection = { kind: 'none' }) =>
  op.EXCHANGE_ID({ owner, verifier, flags: 0, protection, implementation: undefined });

function newSession({ server }) {
  const sizes = { maxRequestBytes: 4096, maxReplyBytes: 4096, maxCachedReplyBytes: 1024 };
  const channel = { ...sizes, headerPadBytes: 0, maxOperations: 8, slots: 1, rdmaReadDepth: undefined };
  const callbacks = { callbackProgram: 1, callbackSecurity: [] };
  const { clientId, sequence } = server;
  return op.CREATE_SESSION({ clientId, sequence: sequence + 1, flags: 0, fore: channel, back: channel, ...callbacks });
}

const onSpareSlot = ({ id }) => op.SEQUENCE({ sessionId: id, sequence: 1, slot: 15, highestSlot: 15, cacheThis: true });

test.each(['krb5', 'krb5i', 'krb5p'])('with %s, every server gives a file to its owner alone', async (flavor) => {
  const alice = await mountAs('alice', flavor);
  const file = await createWithLayout(alice, uniqueName(), { create: { mode: 0o600 } });
  const data = randomBytes(MAX_PAYLOAD_BYTES);
  await file.write(0n, data);
  await file.commit();
  expect((await file.read(0n, data.length)).equals(data)).toBe(true);

  const whole = { stateid: ANONYMOUS_STATEID, offset: 0n };
  await alice.mds.call(op.PUTFH(file), op.WRITE({ ...whole, stability: 'unstable', data: data.reverse() }));
  const read = op.READ({ ...whole, count: data.length });
  expect((await alice.mds.call(op.PUTFH(file), read))[1].data.equals(data)).toBe(true);

  const bob = await signIn(alice.mds.connection, kdc.as('bob', flavor));
  expect(await statusOf(alice.mds.callAs(bob, op.PUTFH(file), read))).toBe('ACCESS');
  for (const offset of [0n, BigInt(UNIT)]) {
    const session = await alice.dataServer(file.layout.locate(offset).server);
    const there = await signIn(session.connection, kdc.as('bob', flavor));
    expect(await statusOf(session.callAs(there, op.PUTFH(file), readWith(file.stateid)(offset)))).toBe('ACCESS');
  }
});

test('a sealed reply keeps within the size that the session has agreed', async () => {
  const { mds, root } = await mountAs('alice', 'krb5p', { limits: { maxReplyBytes: 4096 } });
  const file = await (await mountAs('alice')).openFile(uniqueName(), { directory: root, create: {} });
  await file.write(0n, Buffer.alloc(8192), 'fileSync');
  const before = mds.connection.socket.bytesRead;
  const [, { data }] = await mds.call(op.PUTFH(file), op.READ({ stateid: ANONYMOUS_STATEID, offset: 0n, count: 8192 }));
  expect(data.length).toBeGreaterThan(3500);
  expect(mds.connection.socket.bytesRead - before).toBeLessThanOrEqual(4 + 4096);
});

test('owners and ACL entries are names under Kerberos and numbers under AUTH_SYS, and either can be set', async () => {
  const [alice, bySys] = [await mountAs('alice'), await mount(cluster)];
  const { filehandle } = await alice.openFile(uniqueName(), { create: {} });
  const set = (attributes) =>
    statusOf(
      alice.mds.call(
        op.PUTFH({ filehandle }),
        op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes(attributes) }),
      ),
    );
  const entry = (who, flags = 0) => ({ type: 0, flags, rights: RIGHTS.read, who });
  const acl = [entry('bob@weft.test'), entry('3000', ACE_FLAGS.isGroup), entry('77'), entry('EVERYONE@')];
  expect(await set({ group: 'staff@WEFT.TEST', acl })).toBe('OK');
  async function shownTo(client) {
    const { owner, group, acl } = await client.attributes(filehandle, 'owner', 'group', 'acl');
    return [owner, group, ...acl.map(({ who }) => who)].join(' ');
  }
  expect(await shownTo(alice)).toBe('alice@weft.test staff@weft.test bob@weft.test staff@weft.test 77 EVERYONE@');
  expect(await shownTo(bySys)).toBe('1001 3000 1002 3000 77 EVERYONE@');
  for (const wrong of [{ group: 'staff@other.test' }, { group: 'staff' }, { acl: [entry('staff@weft.test')] }]) {
    expect(await set(wrong)).toBe('BADOWNER');
  }
});

test('a machine is nobody, even where root is not squashed', async () => {
  const machine = await mountAs(MACHINE);
  const { filehandle } = await machine.openFile(uniqueName(), { create: {} });
  expect(await machine.attributes(filehandle, 'owner', 'group')).toEqual({ owner: '65534', group: '65534' });
});

test("callbacks are sealed with the client's context, and with nobody else's", async () => {
  const recalled = [];
  const alice = await mountAs('alice', 'krb5p', {
    callbacks: {
      CB_LAYOUTRECALL: (args) => {
        recalled.push(args);
        throw new NfsError('NOMATCHING_LAYOUT');
      },
    },
  });
  const { name } = await createWithLayout(alice);
  expect((await cluster.json('recall', `/${name}`)).layouts).toMatchObject([{ outcome: 'forgotten' }]);
  expect(recalled).toHaveLength(1);

  const offer = (signer) => op.BACKCHANNEL_CTL({ callbackProgram: 1, callbackSecurity: [callbackOffer(signer)] });
  const { mds } = await mountAs('bob', 'krb5i', { callbacks: {} });
  expect(await statusOf(mds.call(offer(alice.mds.signer)))).toBe('NOENT');
  const second = await signIn(mds.connection, kdc.as('bob', 'krb5'));
  expect(await statusOf(mds.call(offer(second)))).toBe('OK');
  await signOut(mds.connection, second);
  const [{ flags }] = await sendCompound(mds.connection, mds.envelope, [onSpareSlot(mds)]);
  expect(flags).toBe(SEQUENCE_FLAGS.callbackContextsExpired);
});

test("a cached reply is given neither to a weaker flavour nor to AUTH_SYS with the user's number", async () => {
  const { mds } = await mountAs('alice', 'krb5p');
  const others = [mds.signer.as('krb5'), { uid: 1001, gid: 2001, groups: [] }];
  const inSession = (credential) =>
    statusOf(sendCompound(mds.connection, { minorVersion: 1, credential }, [onSpareSlot(mds)]));
  const create = op.CREATE({ object: { kind: 'directory' }, name: uniqueName(), attributes: packAttributes({}) });
  const byXid = (credential) =>
    statusOf(sendCompound(mds.connection, { minorVersion: 0, credential, xid: 7 }, [op.PUTROOTFH(), create]));
  for (const _ of ['first', 'again'])
    expect([await inSession(mds.signer), await byXid(mds.signer)]).toEqual(['OK', 'OK']);
  for (const other of others)
    expect([await inSession(other), await byXid(other)]).toEqual(['SEQ_FALSE_RETRY', 'EXIST']);
});

describe('with SP4_MACH_CRED', () => {
  const protectedClient = (owner) =>
    mount(cluster, { owner, verifier: VERIFIER, kerberos: { ...kdc.as(MACHINE, 'krb5i'), protectsState: true } });

  test('it needs integrity, and never extends to WRITE', async () => {
    const host = await otherHost();
    const asked = exchange(uniqueName(), VERIFIER, {
      ...MACHINE_PROTECTION,
      mustAllow: operationMask('CLOSE', 'WRITE'),
    });
    for (const credential of [ROOT, await host.signIn(MACHINE, 'krb5')]) {
      expect(await host.status(credential, asked)).toBe('INVAL');
    }
    const [{ protection }] = await host.send(await host.signIn(MACHINE), asked);
    expect(protection).toEqual({ ...MACHINE_PROTECTION, mustAllow: operationMask('CLOSE') });
  });

  test('one who knows every ID and the verifier can do nothing without the credential', async () => {
    const owner = uniqueName();
    const { mds } = await protectedClient(owner);
    const host = await otherHost();
    const bind = op.BIND_CONN_TO_SESSION({ sessionId: mds.id, direction: 'fore', rdma: false });
    for (const credential of [ROOT, await host.signIn('bob'), await host.signIn(MACHINE, 'krb5')]) {
      for (const step of [
        bind,
        newSession(mds),
        op.DESTROY_SESSION({ sessionId: mds.id }),
        op.DESTROY_CLIENTID(mds.server),
      ]) {
        expect(await host.status(credential, step)).toBe('WRONG_CRED');
      }
      expect(await host.status(credential, onSpareSlot(mds))).toBe('CONN_NOT_BOUND_TO_SESSION');
      expect(await host.status(credential, exchange(owner, VERIFIER))).toBe('CLID_INUSE');
    }
    expect(await statusOf(mds.call())).toBe('OK');

    expect(await host.status(await host.signIn(MACHINE), bind)).toBe('OK');
    expect(await host.status(await host.signIn('bob'), onSpareSlot(mds))).toBe('OK');
  });

  test('the machine may give back state where its flavour is too weak for anything else', async () => {
    const { mds } = await protectedClient(uniqueName());
    const alice = await signIn(mds.connection, kdc.as('alice', 'krb5p'));
    const open = openStep({
      creation: { kind: 'guarded', attributes: packAttributes({}) },
      claim: { kind: 'name', name: uniqueName() },
    });
    const [, , { stateid }, file] = await mds.callAs(
      alice,
      op.PUTROOTFH(),
      op.LOOKUP({ name: 'secret' }),
      open,
      op.GETFH(),
    );
    const close = op.CLOSE({ seqid: 0, stateid });
    const attributes = op.GETATTR({ mask: attributeMask('size') });
    for (const steps of [[attributes], [readWith(stateid)(0n), close]]) {
      expect(await statusOf(mds.call(op.PUTFH(file), ...steps))).toBe('WRONGSEC');
    }
    expect(await statusOf(mds.callAs(alice.as('krb5i'), op.PUTFH(file), close))).toBe('WRONGSEC');
    const stranger = await protectedClient(uniqueName());
    expect(await statusOf(stranger.mds.call(op.PUTFH(file), attributes, op.TEST_STATEID({ stateids: [] })))).toBe(
      'WRONGSEC',
    );
    expect(await statusOf(mds.call(op.PUTFH(file), attributes, close))).toBe('OK');
  });

  test('at a data server, its stateid is of no use to another principal that gives its name first', async () => {
    const owner = uniqueName();
    const client = await protectedClient(owner);
    const file = await createWithLayout(client);
    const impostor = await Session.open(
      file.layout.locate(0n).server,
      sessionOptions({ owner, kerberos: kdc.as('bob', 'krb5i') }),
    );
    expect(await statusOf(impostor.call(op.PUTFH(file), readWith(file.stateid)(0n)))).toBe('BAD_STATEID');
    await impostor.close();
    expect(await file.read(0n, 1)).toHaveLength(0);
  });

  test('the machine may restart at another address at once', async () => {
    const owner = uniqueName();
    const { mds } = await protectedClient(owner);
    await mountAs(MACHINE, 'krb5i', { owner, localAddress: await loopbackAddress() });
    expect(await statusOf(mds.call())).toBe('BADSESSION');
  });
});

describe('without state protection', () => {
  test("another host cannot take a client's name or use its ID, and the client can have more addresses", async () => {
    const owner = uniqueName();
    const { mds } = await mount(cluster, { owner, verifier: VERIFIER });
    const host = await otherHost();
    expect(await host.status(ROOT, exchange(owner, 'impostor'))).toBe('DELAY');
    expect(await host.status(await host.signIn('bob'), exchange(owner, 'impostor'))).toBe('CLID_INUSE');
    expect(await host.status(ROOT, newSession(mds))).toBe('STALE_CLIENTID');
    expect(await host.status(ROOT, op.DESTROY_CLIENTID(mds.server))).toBe('STALE_CLIENTID');
    expect(await statusOf(mds.call())).toBe('OK');

    expect(await host.send(ROOT, exchange(owner, VERIFIER))).toMatchObject([{ clientId: mds.server.clientId }]);
    expect(await host.status(ROOT, newSession(mds))).toBe('OK');
  });

  test('a host that has restarted at another address gets in everywhere once it has been evicted', async () => {
    const owner = uniqueName();
    const before = await mount(cluster, { owner });
    const file = await createWithLayout(before);
    await file.read(0n, 1);
    const moved = sessionOptions({ owner, localAddress: await loopbackAddress() });
    const arrive = () =>
      Promise.all(
        [cluster, file.layout.locate(0n).server].map((server) =>
          statusOf(Session.open(server, moved).then((session) => session.close())),
        ),
      );
    expect(await arrive()).toEqual(['DELAY', 'DELAY']);
    await cluster.weft('clients', '--evict', before.mds.server.clientId.toString(16).padStart(16, '0'));
    await eventually(async () => expect(await arrive()).toEqual(['OK', 'OK']));
  });

  test('in NFSv4.0 neither, even with a proposal from before the client held anything', async () => {
    const owner = uniqueName();
    const [client, impostor] = [await otherHost(), await otherHost()];
    const callbacks = { callbackProgram: 1, callbackAddress: toNetworkAddress({ host: '0.0.0.0', port: 0 }), ident: 0 };
    const propose = (verifier) => op.SETCLIENTID({ owner, verifier, ...callbacks });
    const [own] = await client.send(ROOT, propose(VERIFIER), 0);
    await client.send(ROOT, op.SETCLIENTID_CONFIRM(own), 0);
    const [early] = await impostor.send(ROOT, propose('impostor'), 0);
    const creation = { kind: 'guarded', attributes: packAttributes({}) };
    const open = op.OPEN({
      ...{ seqid: 0, access: SHARE.both, deny: 0, owner: { clientId: own.clientId, name: 'opener' } },
      ...{ creation, claim: { kind: 'name', name: uniqueName() } },
    });
    await sendCompound(client.connection, { minorVersion: 0, credential: ROOT }, [op.PUTROOTFH(), open]);

    expect(await impostor.status(ROOT, op.SETCLIENTID_CONFIRM(early), 0)).toBe('CLID_INUSE');
    expect(await impostor.status(ROOT, propose('impostor'), 0)).toBe('DELAY');
    expect(await client.status(ROOT, op.RENEW(own), 0)).toBe('OK');
    expect(await client.status(ROOT, propose('rebooted'), 0)).toBe('OK');
  });
});

test("after a restart contexts are gone, and a client's name waits for its principal", async () => {
  const owner = uniqueName();
  const before = await mountAs('alice', 'krb5i', { owner });
  const file = await before.openFile(uniqueName(), { create: {} });
  await cluster.restart();
  const host = await otherHost();
  await expect(host.send(before.mds.signer, exchange(owner, VERIFIER))).rejects.toThrow('unknownContext');
  for (const credential of [ROOT, await host.signIn('bob')]) {
    expect(await host.status(credential, exchange(owner, VERIFIER))).toBe('DELAY');
  }
  const reclaim = async (client) => expect(await statusOf(reclaimOpen(client, file))).toBe('OK');
  await mount(cluster, { owner, kerberos: kdc.as('alice', 'krb5i') }, reclaim);
});

test("after a restart, an AUTH_SYS client's name waits for its address or its verifier", async () => {
  const identity = { owner: uniqueName(), verifier: VERIFIER };
  const file = await (await mount(cluster, identity)).openFile(uniqueName(), { create: {} });
  await cluster.restart();
  expect(await (await otherHost()).status(ROOT, exchange(identity.owner, 'impostor'))).toBe('DELAY');
  const reclaim = async (client) => expect(await statusOf(reclaimOpen(client, file))).toBe('OK');
  await mount(cluster, { ...identity, localAddress: await loopbackAddress() }, reclaim);
});

test('a server does not start with an id map that is wrong, or is given without a keytab', async () => {
  const up = async (...flags) =>
    runWeft(['up', '--data', await temporaryFolder(), '--host', await loopbackAddress(), ...flags]);
  expect(await up('--id-map', kdc.idMap)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('give --keytab too'),
  });
  const swapped = await up('--keytab', kdc.keytab, '--id-map', kdc.keytab);
  expect(swapped).toMatchObject({ code: 1, stderr: expect.stringMatching(/keytab:\d+: this is not UTF-8/) });
});
