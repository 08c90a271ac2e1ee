import { once } from 'node:events';
import { connect as connectSocket, Socket } from 'node:net';
import { ignore, limits, silentLogger, sleep } from '@weft/runtime';
import { expect, onTestFinished, test, vi } from 'vitest';
import { range } from '../../../test/unit/fixtures.ts';
import { recordingHost } from '../../../test/unit/tls-fixtures.ts';
import { LAST, noise, words } from '../test/fixtures.ts';
import { connect, MAX_PAYLOAD_BYTES, NoReply, RpcListener } from './index.ts';

const host = '127.0.0.1';
const [SERVE, TRUST] = [1, 2];
const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 2 });
const call = (client, procedure = SERVE, bytes = 0) =>
  client.call({
    program: 77,
    version: 1,
    procedure,
    encodeArgs: (w) => w.payload(noise(bytes)),
    decodeResult: () => 'served',
  });
const closedOf = (sockets) => sockets.filter((socket) => socket.destroyed).length;

async function startServer(values, options = {}) {
  const { log, logged } = recordingHost();
  limits.configure(values, log);
  onTestFinished(() => limits.configure({}, silentLogger));
  const listener = await RpcListener.bind({ host, port: 0 }, '', log, options);
  onTestFinished(() => listener.close());
  const serve = ({ procedure, connection }) => (procedure === TRUST ? connection.trust() : undefined);
  const programs = [{ number: 77, version: 1, serve }];
  listener.serve(programs);
  const endpoint = { host, port: listener.port };
  async function raw(localAddress = host) {
    const socket = connectSocket({ ...endpoint, localAddress }).on('error', ignore);
    onTestFinished(() => void socket.destroy());
    await once(socket.resume(), 'connect');
    return socket;
  }
  return { listener, programs, logged, raw, join: (localAddress) => connect(endpoint, { localAddress }) };
}

test("a client's record is refused at its mark, by the configured size", async () => {
  const { raw, join, logged } = await startServer({ maxRecordBytes: 100_000 });
  const socket = await raw();
  socket.write(words(LAST + 100_001));
  await until(() => socket.destroyed);
  expect(logged()).toContain('--max-record-bytes');
  expect(await call(await join(), SERVE, 99_000)).toBe('served');
});

test("a peer's records are few and tiny until it is trusted, and then of the full size", async () => {
  const { join } = await startServer({ maxRecordBytes: 100_000 }, { isForPeers: true });
  await expect(call(await join(), SERVE, 5000)).rejects.toThrow(NoReply);
  const twenty = (client) => Promise.all(range(0, 20).map(() => call(client)));
  await expect(twenty(await join())).rejects.toThrow(NoReply);
  const peer = await join();
  await call(peer, TRUST);
  await twenty(peer);
  expect(await call(peer, SERVE, MAX_PAYLOAD_BYTES)).toBe('served');
});

test.each([
  ['a byte now and then', words(LAST + 100_000), Buffer.of(0)],
  ['empty fragments', words(0), words(0)],
])('a record that is kept going by %s is closed in time', async (_, first, more) => {
  const { join, logged } = await startServer({ maxRecordSeconds: 0.3 });
  const client = await join();
  await call(client);
  client.socket.write(first);
  const timer = setInterval(() => client.socket.write(more), 5);
  await until(() => client.isClosed).finally(() => clearInterval(timer));
  expect(logged()).toMatch(/--max-record-seconds.*left a record unfinished/s);
});

test('a large record that comes slowly and steadily is given its time', async () => {
  const { raw } = await startServer({ maxRecordSeconds: 0.5 });
  const socket = await raw();
  const ping = words(7, 0, 2, 77, 1, 0, 0, 0, 0, 0);
  socket.write(Buffer.concat([words(LAST + 40), ping, words(LAST + 40 + 16 * 65_536), ping]));
  for (const _ of range(0, 16)) await sleep(60).then(() => socket.write(Buffer.alloc(65_536)));
  await until(() => socket.destroyed || socket.bytesRead === 2 * 28);
  expect(socket.destroyed).toBe(false);
});

test('open connections move out when the rules leave their address out, and back in', async () => {
  let isAllowed = true;
  const { raw, join, listener } = await startServer({}, { isWelcome: () => isAllowed });
  const client = await join();
  await call(client);
  const [served] = listener.connections;
  const others = await Promise.all(range(0, 20).map(() => raw()));
  await until(() => listener.connections.size === 21);
  isAllowed = false;
  await until(() => closedOf(others) === 21 - 16);
  expect([served.isWelcome, await call(client)]).toEqual([false, 'served']);
  isAllowed = true;
  expect(served.isWelcome).toBe(true);
});

test('a socket that never calls is closed, even if it sends replies, and one that has called may idle', async () => {
  const { raw, join } = await startServer({ maxRecordSeconds: 0.5 });
  const idle = await join();
  await call(idle);
  const sockets = [await raw(), await raw()];
  const timer = setInterval(() => sockets[1].write(words(LAST + 8, 7, 1)), 5);
  await until(() => closedOf(sockets) === 2).finally(() => clearInterval(timer));
  expect(await call(idle)).toBe('served');
});

test.each(['served', 'held', 'relayed'])('one address cannot use up the connections that are %s', async (how) => {
  const { listener, programs, raw, join, logged } = await startServer({
    maxConnections: 4,
    maxConnectionsPerAddress: 3,
  });
  const far = await RpcListener.bind({ host, port: 0 }, '', silentLogger, { isForPeers: true });
  onTestFinished(() => far.close());
  far.serve(programs);
  if (how !== 'served') listener.suspend();
  if (how === 'relayed') listener.relay(() => connect({ host, port: far.port }));
  const greedy = await Promise.all(range(0, 10).map(() => raw('127.0.0.2')));
  await until(() => closedOf(greedy) === 7);
  const others = [await join('127.0.0.3'), await join('127.0.0.4')];
  await until(() => closedOf(greedy) === 8);
  if (how === 'held') listener.serve(programs);
  expect(await Promise.all(others.map((client) => call(client)))).toEqual(['served', 'served']);
  expect(logged()).toMatch(/--max-connections-per-address.*--max-connections"/s);
});

test("addresses outside the rules share a few connections, and take none of the clients'", async () => {
  const { raw, join } = await startServer({ maxConnections: 2 }, { isWelcome: (address) => address === host });
  const first = await join();
  const outsiders = await Promise.all(range(0, 60).map((index) => raw(`127.0.1.${1 + (index % 20)}`)));
  await until(() => closedOf(outsiders) === 60 - 32);
  expect([await call(first), await call(await join())]).toEqual(['served', 'served']);
});

test('a socket that was reset before it was accepted is not taken for a client', async () => {
  const { listener, join } = await startServer({});
  const clients = [];
  listener.suspend();
  listener.relay((client) => new Promise(() => clients.push(client)));
  listener.server.emit('connection', new Socket());
  const { socket } = await join();
  await until(() => clients.length > 0);
  expect(clients).toEqual([{ host, port: socket.localPort }]);
});
