import { randomBytes } from 'node:crypto';
import { ClusterKey } from '@weft/proto';
import { connect, MAX_PAYLOAD_BYTES, RpcListener } from '@weft/rpc';
import { silentLogger } from '@weft/runtime';
import { payload, text } from '@weft/xdr';
import { expect, onTestFinished, test } from 'vitest';
import { newFolder, range } from '../../../../test/unit/fixtures.ts';
import { Replica } from '../store/replica.ts';
import { ReplicaClient } from './replica-client.ts';
import { ReplicaProgram } from './replica-program.ts';
import { REPLICA_PROCEDURES, REPLICA_PROGRAM } from './replica-protocol.ts';

const host = '127.0.0.1';
const credentials = { key: new ClusterKey('one'), clusterId: 'ours' };

/** Answers with the caller's address, and what it sent. */
const ECHO = {
  number: 77,
  version: 1,
  serve({ connection, args, reply }) {
    text().encode(reply, JSON.stringify(connection.remote));
    payload().encode(reply, payload().decode(args));
  },
};

const echo = (connection, data) =>
  connection.call({
    program: ECHO.number,
    version: 1,
    procedure: 1,
    encodeArgs: (writer) => payload().encode(writer, data),
    decodeResult: (reader) => [JSON.parse(text().decode(reader)), payload().decode(reader).equals(data)],
  });

async function listener() {
  const bound = await RpcListener.bind({ host, port: 0 }, '', silentLogger);
  onTestFinished(() => bound.close());
  return bound;
}

async function setUp() {
  const [nfs, peers, replica] = [await listener(), await listener(), await Replica.open(await newFolder())];
  onTestFinished(() => replica.close());
  peers.serve([new ReplicaProgram(credentials, replica, nfs)]);
  const join = (given = credentials) => ReplicaClient.connect(`${host}:${peers.port}`, given, 20_000);
  return { nfs, peers, replica, join };
}

test('only a server of this cluster may claim an address or read the metadata', async () => {
  const { nfs, peers, join } = await setUp();
  nfs.serve([ECHO]);
  await expect(join({ ...credentials, key: new ClusterKey('two') })).rejects.toThrow('a different cluster key');
  await expect(join({ ...credentials, clusterId: 'theirs' })).rejects.toThrow('badCredential');
  const stranger = await connect({ host, port: peers.port });
  for (const [name, args] of Object.entries({ RELAY: { host, port: 1 }, SCAN: { start: '' } })) {
    const { number: procedure, args: codec } = REPLICA_PROCEDURES[name];
    const request = { program: REPLICA_PROGRAM, version: 1, procedure, decodeResult() {} };
    const calling = stranger.call({ ...request, encodeArgs: (writer) => codec.encode(writer, args) });
    await expect(calling).rejects.toThrow('tooWeak');
  }
});

test("a relayed client waits for the server, keeps its address, and has none of the relay's rights", async () => {
  const { nfs, join } = await setUp();
  const front = await listener();
  front.relay(async (client) => {
    const leader = await join();
    if (await leader.call('RELAY', client)) return leader.connection;
    leader.close();
    nfs.serve([ECHO]);
    throw new Error('not yet');
  });
  const client = await connect({ host, port: front.port }, { localAddress: '127.0.0.9' });
  const answers = await Promise.all(range(0, 40).map(() => echo(client, randomBytes(MAX_PAYLOAD_BYTES))));
  expect(answers).toEqual(Array(40).fill([{ host: '127.0.0.9', port: client.socket.localPort }, true]));

  const ping = { program: REPLICA_PROGRAM, version: 1, procedure: 3, encodeArgs() {}, decodeResult() {} };
  await expect(client.call(ping)).rejects.toThrow('programUnavailable');
  nfs.suspend();
  await expect(echo(client, Buffer.of(1))).rejects.toThrow('closed');
});

test('a page is bounded in records and in bytes', async () => {
  const { replica, join } = await setUp();
  const records = (letter, value) => range(0, 3000).map((index) => [`${letter}${index}`, value]);
  await replica.apply(7, new Map([...records('a', 'small'), ...records('b', 'x'.repeat(4096))]));
  const peer = await join();
  const [small, large] = [await peer.call('SCAN', { start: 'a' }), await peer.call('SCAN', { start: 'b' })];
  expect([small.applied, small.records.length, large.records.length]).toEqual([7, 1024, 128]);
});
