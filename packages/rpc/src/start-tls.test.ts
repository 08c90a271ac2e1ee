import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { ignore, TlsEnd, TlsMaterial, TlsMismatch } from '@weft/runtime';
import { payload, text } from '@weft/xdr';
import { expect, onTestFinished, test, vi } from 'vitest';
import { range } from '../../../test/unit/fixtures.ts';
import { authorities, ONCE, recordingHost } from '../../../test/unit/tls-fixtures.ts';
import { digest, fragmented, noise, words } from '../test/fixtures.ts';
import { buffers } from './buffer-pool.ts';
import { connect, MAX_PAYLOAD_BYTES, NoReply, RpcListener } from './index.ts';

const host = '127.0.0.1';
const [ours, theirs] = authorities();
const [serverFiles, clientFiles] = [ours.issue({ names: [host] }), ours.issue()];
const strangerFiles = theirs.issue({ trusts: [ours] });
const endOf = async (files, naming) => new TlsEnd(await TlsMaterial.watch(files, ONCE), naming);
const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 2 });

const [PROGRAM, WHICH, ECHO] = [77, 1, 2];
const callOf = (procedure, flavor = 0) => fragmented(words(7, 0, 2, PROGRAM, 1, procedure, flavor, 0, 0, 0));
const PROBE = callOf(0, 7);
const INVITATION = fragmented(Buffer.concat([words(7, 1, 0, 0, 8), Buffer.from('STARTTLS'), words(0)]));
const BAD_CREDENTIAL = fragmented(words(7, 1, 1, 1, 1));

const request = (procedure, encodeArgs, decodeResult) => ({
  program: PROGRAM,
  version: 1,
  procedure,
  encodeArgs,
  decodeResult,
});
const encryptionOf = (client) => client.call(request(WHICH, ignore, (reader) => text().decode(reader)));
const echo = (client, data) =>
  client.call(
    request(
      ECHO,
      (writer) => writer.payload(data),
      (reader) => digest(payload().decode(reader)),
    ),
  );

async function startServer(files = serverFiles, stallMs = undefined) {
  const { log, logged } = recordingHost();
  const listener = await RpcListener.bind({ host, port: 0 }, '', log, { tls: files ? await endOf(files) : undefined });
  onTestFinished(() => listener.close());
  const served = [];
  function serve({ procedure, connection, args, reply }) {
    served.push(connection);
    if (procedure === WHICH) text().encode(reply, connection.encryption);
    else reply.payload(payload().decode(args));
  }
  listener.serve([{ number: PROGRAM, version: 1, serve, isRationed: true }], { stallMs });
  const endpoint = { host, port: listener.port };
  const join = async (own, naming) => connect(endpoint, { tls: await endOf(own, naming) });
  return { endpoint, served, logged, join, raw: () => connectSocket(endpoint).on('error', ignore) };
}

async function exchange(socket, bytes) {
  socket.write(bytes);
  return (await once(socket, 'data'))[0];
}

async function handshake(socket, options = {}) {
  expect(await exchange(socket, PROBE)).toEqual(INVITATION);
  const secure = connectTls({ socket, rejectUnauthorized: false, ALPNProtocols: ['sunrpc'], ...options });
  await once(secure, 'secureConnect');
  return secure.on('error', ignore);
}

const closing = (socket) => new Promise((resolve) => socket.resume().once('close', resolve));

test('a connection is as encrypted as its client made it', async () => {
  const { endpoint, join } = await startServer();
  const clients = [await connect(endpoint), await join({ ca: ours.cert }), await join(clientFiles)];
  expect(await Promise.all(clients.map(encryptionOf))).toEqual(['none', 'tls', 'mutual']);
});

test('a server with no authority for clients takes no certificate for proof', async () => {
  const { join } = await startServer({ ...serverFiles, ca: undefined });
  expect(await encryptionOf(await join(clientFiles))).toBe('tls');
});

test("another authority's client is refused", async () => {
  const { join, served, logged } = await startServer();
  await expect(encryptionOf(await join(strangerFiles))).rejects.toThrow(NoReply);
  expect([served, logged()]).toEqual([[], expect.stringContaining('its certificate is not trusted')]);
});

test('a client checks the authority and the name, and never falls back', async () => {
  const { join } = await startServer();
  await expect(join({ ca: theirs.cert })).rejects.toThrow(TlsMismatch);
  await expect(join(clientFiles, { peerName: 'other' })).rejects.toThrow('does not name other');
  await expect((await startServer(clientFiles)).join(clientFiles)).rejects.toThrow(/127.0.0.1 is not in the cert/);
  await expect((await startServer(null)).join(clientFiles)).rejects.toThrow('does not offer TLS');
});

test('large and small calls overlap, also after a wait for memory, and all of it comes back', async () => {
  const { join, served } = await startServer();
  const client = await join(clientFiles);
  await encryptionOf(client);
  const taken = range(0, 128).map(() => buffers.take(MAX_PAYLOAD_BYTES));
  const payloads = range(0, 200).map((i) => noise(i % 10 === 0 ? MAX_PAYLOAD_BYTES - i : 37 * i));
  const echoes = Promise.all(payloads.map((data) => echo(client, data)));
  await until(() => served[0].socket.isPaused());
  for (const buffer of taken) buffers.give(buffer);
  expect(await echoes).toEqual(payloads.map(digest));
  const lost = Promise.allSettled(payloads.map((data) => echo(client, data)));
  await until(() => served.length > 220);
  served[0].close();
  await lost;
  await until(() => served[0].heldBytes === 0);
});

test.each([
  ['a whole call', callOf(WHICH)],
  ['the start of a call', callOf(WHICH).subarray(0, 20)],
  ['an empty fragment', words(0)],
])('%s behind the probe ends the connection, unanswered', async (_, spurious) => {
  const { raw, served } = await startServer();
  const socket = raw();
  socket.write(Buffer.concat([PROBE, spurious]));
  await closing(socket);
  expect([socket.bytesRead, served]).toEqual([0, []]);
});

test('a plain call in place of the handshake, or after it, is not served', async () => {
  const { raw, served, endpoint } = await startServer();
  const socket = raw();
  await exchange(socket, PROBE);
  socket.write(callOf(WHICH));
  await closing(socket);
  const client = await connect(endpoint, { tls: await endOf(clientFiles) });
  await encryptionOf(client);
  client.tcp.write(callOf(WHICH));
  await until(() => served[0].isClosed);
  expect(served).toHaveLength(1);
});

test('AUTH_TLS is a bad credential on another procedure, after real calls, and inside TLS', async () => {
  const { raw } = await startServer();
  const [used, pinged] = [raw(), raw()];
  expect(await exchange(used, callOf(WHICH, 7))).toEqual(BAD_CREDENTIAL);
  await exchange(used, callOf(WHICH));
  expect(await exchange(used, PROBE)).toEqual(BAD_CREDENTIAL);
  await exchange(pinged, callOf(0));
  expect(await exchange(await handshake(pinged), PROBE)).toEqual(BAD_CREDENTIAL);
});

test('TLS 1.2 and other protocols are refused, and no session is resumed', async () => {
  const { raw } = await startServer();
  await expect(handshake(raw(), { maxVersion: 'TLSv1.2' })).rejects.toThrow(/protocol version/);
  await expect(handshake(raw(), { ALPNProtocols: ['h2'] })).rejects.toThrow(/no application protocol/);
  const [session] = await once((await handshake(raw())).resume(), 'session');
  expect((await handshake(raw(), { session })).isSessionReused()).toBe(false);
});

test('a handshake that trickles is closed', async () => {
  const socket = (await startServer(serverFiles, 300)).raw();
  await exchange(socket, PROBE);
  socket.write(Buffer.from([0x16, 3, 1, 0x30, 0]));
  const timer = setInterval(() => socket.write('\0'), 10);
  await closing(socket).finally(() => clearInterval(timer));
  expect(socket.bytesWritten).toBeLessThan(0x3000);
});

test.each([
  ['tls', []],
  ['mutual', ['--x509certfile', clientFiles.cert, '--x509keyfile', clientFiles.key]],
])('GnuTLS makes the handshake, and its call counts as %s', async (encryption, flags) => {
  const { endpoint, served } = await startServer();
  const args = ['--starttls', '--alpn=sunrpc', '--x509cafile', ours.cert, ...flags, '--port', endpoint.port, host];
  const child = spawn('stdbuf', ['-o0', 'gnutls-cli', ...args]);
  onTestFinished(() => void child.kill());
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk.toString('latin1')));
  child.stdin.write(PROBE);
  await until(() => output.includes(INVITATION.toString('latin1')));
  child.kill('SIGALRM');
  await until(() => output.includes('Application protocol: sunrpc'));
  child.stdin.write(callOf(WHICH));
  await until(() => output.includes(words(0, encryption.length).toString('latin1') + encryption));
  expect(output).toMatch(/The certificate is trusted.*\(TLS1\.3/s);
  expect(served.map((connection) => connection.encryption)).toEqual([encryption]);
});
