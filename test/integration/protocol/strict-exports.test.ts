import { attributeMask } from '@weft/nfs';
import { op, Session } from '@weft/nfs-client';
import { MOUNT } from '@weft/nfs3';
import { connect, requestOf } from '@weft/rpc';
import { silentLogger, TlsEnd, TlsMaterial } from '@weft/runtime';
import { beforeAll, expect, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { Authority } from '../../support/certificates.ts';
import { ExportsFile } from '../../support/exports-file.ts';
import { Kdc } from '../../support/kdc.ts';
import { call3 } from '../../support/nfs3.ts';
import { Scope, temporaryFolder } from '../../support/scope.ts';
import {
  createWithLayout,
  mount,
  readWith,
  sessionOptions,
  startCluster,
  statusOf,
  UNIT,
  uniqueName,
} from './clients.ts';

const ALICE = { uid: 1001, gid: 2001, groups: [] };

let cluster;
/** How a client may come. */
let ways;
beforeAll(async () => {
  const [kdc, host, authority] = [await Kdc.start(), await loopbackAddress(), new Authority(await temporaryFolder())];
  const { cert, key, ca } = authority.issue({ names: [host] });
  const rule = { clients: '127.0.0.0/8', access: 'read-write' };
  const exported = await ExportsFile.create({
    '/tls': [{ ...rule, tls: 'required' }],
    '/mutual': [{ ...rule, tls: 'mutual' }],
    '/krb5p': [{ ...rule, security: 'krb5p' }],
  });
  const certificates = ['--nfs-tls-cert', cert, '--nfs-tls-key', key, '--nfs-tls-client-ca', ca];
  const flags = [...kdc.flags, ...exported.flags, ...certificates, '--nfs3', '--rpcbind-port', 0];
  cluster = await startCluster({ host, flags });
  const tlsWith = async (files) =>
    new TlsEnd(await TlsMaterial.watch(files, { log: silentLogger, signal: AbortSignal.abort() }));
  ways = {
    plain: {},
    tls: { tls: await tlsWith({ ca }) },
    mutual: { tls: await tlsWith(authority.issue()) },
    krb5i: { kerberos: kdc.as('alice', 'krb5i') },
    krb5p: { kerberos: kdc.as('alice', 'krb5p') },
  };
});

/** Whoever comes to a data server for it gives the name, the verifier and the user of the client that has it open. */
async function fileIn(exported) {
  const identity = { owner: uniqueName(), verifier: 'one boot', credential: ALICE };
  const client = await mount(cluster, { ...identity, ...ways[exported] });
  const [, , directory] = await client.mds.call(op.PUTROOTFH(), op.LOOKUP({ name: exported }), op.GETFH());
  const file = await createWithLayout(client, uniqueName(), { directory: directory.filehandle });
  async function outcomeAt(server, way, step) {
    const session = await Session.open(server, sessionOptions({ ...(server !== cluster && identity), ...ways[way] }));
    return statusOf(session.call(op.PUTFH(file), step)).finally(() => session.close());
  }
  const atEveryServer = async (way) => [
    await outcomeAt(cluster, way, op.GETATTR({ mask: attributeMask('size') })),
    ...(await Promise.all(
      [0n, BigInt(UNIT)].map((at) => outcomeAt(file.layout.locate(at).server, way, readWith(file.stateid)(at))),
    )),
  ];
  return { file, atEveryServer };
}

test.each([
  ['tls', 'plain'],
  ['mutual', 'tls'],
  ['krb5p', 'krb5i'],
  ['krb5p', 'mutual'],
])('an export that demands %s refuses %s at every server, even after a grant for that stateid', async (right, weak) => {
  const { atEveryServer } = await fileIn(right);
  expect(await atEveryServer(right)).toEqual(['OK', 'OK', 'OK']);
  expect(await atEveryServer(weak)).toEqual(['WRONGSEC', 'ACCESS', 'ACCESS']);
});

test('NFSv3 is bound too, and MOUNT names the flavour', async () => {
  const { file } = await fileIn('tls');
  const open = async (way) => {
    const connection = await connect(cluster, ways[way]);
    Scope.current.defer(() => connection.close());
    return connection;
  };
  const [plain, encrypted] = [await open('plain'), await open('tls')];
  const ask = async (connection) =>
    (await call3(connection, 'GETATTR', { handle: file.filehandle }, { credential: ALICE })).status;
  expect([await ask(plain), await ask(encrypted)]).toEqual(['ACCESS', 'OK']);
  expect((await plain.call({ ...requestOf(MOUNT, 'MNT', '/krb5p'), credential: ALICE })).flavors).toEqual([390_005]);
});
