import { randomBytes } from 'node:crypto';
import { ClusterKey, ClusterTls } from '@weft/proto';
import { connect, MAX_PAYLOAD_BYTES, RpcListener } from '@weft/rpc';
import { limits, silentLogger, TlsEnd, TlsMaterial } from '@weft/runtime';
import { payload, text } from '@weft/xdr';
import { expect, onTestFinished, test, vi } from 'vitest';
import { range } from '../../../../test/unit/fixtures.ts';
import { authorities, ONCE, recordingHost } from '../../../../test/unit/tls-fixtures.ts';
import { ReplicaClient } from './replica-client.ts';
import { ReplicaProgram } from './replica-program.ts';

const host = '127.0.0.1';
const [inside, outside] = authorities();
const [own, served, mounter] = [inside.issue(), outside.issue({ names: [host] }), outside.issue()];
const endOf = async (files) => files && new TlsEnd(await TlsMaterial.watch(files, ONCE));

async function credentialsOf(files, { log, secret = 'key', mode = 'require' } = {}) {
  const tls = files && new ClusterTls(await TlsMaterial.watch(files, ONCE), { mode });
  return { key: new ClusterKey(secret, { tls, log }), clusterId: 'ours' };
}

const ECHO = {
  number: 77,
  version: 1,
  serve({ connection, args, reply }) {
    text().encode(reply, `${connection.remote.host} ${connection.encryption}`);
    payload().encode(reply, payload().decode(args));
  },
};

const echo = (connection, data = Buffer.of(1)) =>
  connection.call({
    program: ECHO.number,
    version: 1,
    procedure: 1,
    encodeArgs: (writer) => payload().encode(writer, data),
    decodeResult: (reader) => [text().decode(reader), payload().decode(reader).equals(data)],
  });

/** An active server, and the NFS port of a standby that relays to it. */
async function setUp(files, mode = 'require') {
  const { log, logged } = recordingHost();
  const credentials = await credentialsOf(files, { log, mode });
  const options = [{ tls: await endOf(served) }, { tls: credentials.key.tls, isForPeers: true }, {}];
  const [nfs, peers, front] = await Promise.all(
    options.map((each) => RpcListener.bind({ host, port: 0 }, '', log, each)),
  );
  for (const listener of [nfs, peers, front]) onTestFinished(() => listener.close());
  nfs.serve([ECHO]);
  peers.serve([new ReplicaProgram(credentials, undefined, nfs)]);
  const join = (given) => ReplicaClient.connect(`${host}:${peers.port}`, given, 20_000);
  front.relay(async (client) => {
    const leader = await join(credentials);
    if (await leader.call('RELAY', client)) return leader.connection;
    throw new Error('not taken');
  });
  const mount = async (client) =>
    connect({ host, port: front.port }, { localAddress: '127.0.0.9', tls: await endOf(client) });
  return { logged, join, mount };
}

test.each([
  ['plain', undefined],
  ['encrypted', own],
])("over a relay that is %s, a client's encryption is its own", async (_, files) => {
  const { mount } = await setUp(files);
  for (const [encryption, client] of Object.entries({ none: undefined, tls: { ca: outside.cert }, mutual: mounter })) {
    const connection = await mount(client);
    const answers = await Promise.all(range(0, 8).map(() => echo(connection, randomBytes(MAX_PAYLOAD_BYTES))));
    expect(answers).toEqual(Array(8).fill([`127.0.0.9 ${encryption}`, true]));
  }
  await expect(echo(await mount({ ...own, ca: outside.cert }))).rejects.toThrow('closed');
});

test("a relayed client past the active server's limit is closed, and not held", async () => {
  limits.configure({ maxConnectionsPerAddress: 2 }, silentLogger);
  onTestFinished(() => limits.configure({}, silentLogger));
  const { join } = await setUp(own);
  const relays = [];
  while (relays.length < 3) {
    relays.push(await join(await credentialsOf(own)));
    expect(await relays.at(-1).call('RELAY', { host: '192.0.2.9', port: 700 })).toBe(true);
  }
  await vi.waitUntil(() => relays[2].connection.isClosed, 10_000);
  expect(await echo(relays[0].connection)).toEqual(['192.0.2.9 none', true]);
});

test.each([
  ['another key', own, 'other', /has a different cluster key/, /it has a different cluster key/],
  ['no TLS', undefined, 'key', /requires TLS/, /requires TLS/],
  ['no certificate', { ca: inside.cert }, 'key', /requires TLS; give the caller --tls-cert/, /it showed none/],
  [
    "a client's certificate",
    { ...mounter, ca: inside.cert },
    'key',
    /hung up, as it does on a certificate/,
    /is not trusted/,
  ],
  ['another authority', mounter, 'key', /the certificate of 127.0.0.1 is not trusted/, /TLS handshake failed/],
])('a peer with %s is refused, and both ends say why', async (_, files, secret, atCaller, atServer) => {
  const { join, logged } = await setUp(own);
  const caller = recordingHost();
  await expect(join(await credentialsOf(files, { secret, log: caller.log }))).rejects.toThrow(atCaller);
  expect(caller.logged()).toMatch(atCaller);
  await vi.waitFor(() => expect(logged()).toMatch(atServer), 10_000);
});

test.each(['allow', 'prefer'])('a server that is set to %s TLS takes callers with and without it', async (mode) => {
  const { join } = await setUp(own, mode);
  for (const files of [undefined, own]) expect(await (await join(await credentialsOf(files))).call('PING')).toBe(true);
});
