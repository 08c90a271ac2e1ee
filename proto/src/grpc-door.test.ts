import { once } from 'node:events';
import { appendFileSync, readFileSync } from 'node:fs';
import { connect as connectHttp2 } from 'node:http2';
import { connect as connectSocket } from 'node:net';
import { dirname } from 'node:path';
import { ignore, LOBBY_BOUNDS, TlsMaterial, TlsMismatch } from '@weft/runtime';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Authority } from '../../test/support/certificates.ts';
import { range } from '../../test/unit/fixtures.ts';
import { authorities, ONCE, recordingHost } from '../../test/unit/tls-fixtures.ts';
import { ClusterKey, ClusterTls, ControlService, GrpcConnection, GrpcServer, unaryHandler, WrongKey } from './index.ts';

const host = '127.0.0.1';
const [ours, theirs] = authorities();
const own = ours.issue();
const CHALLENGE = {
  ':method': 'POST',
  ':path': '/weft.v1.AuthenticationService/Challenge',
  'content-type': 'application/grpc',
};
const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 2 });
const tlsOf = async (files, mode = 'require', peerName = undefined) =>
  new ClusterTls(await TlsMaterial.watch(files, ONCE), { mode, peerName });

async function startServer(tls) {
  const { log, logged } = recordingHost();
  const handled = vi.fn(() => ({ health: 'ok' }));
  const server = await GrpcServer.bind({ host, port: 0 }, '', new ClusterKey('key', { tls, log }), (grpc) =>
    grpc.add(ControlService.service, { GetStatus: unaryHandler(handled), Recall: unaryHandler(() => ({})) }),
  );
  onTestFinished(() => server.close());
  const within = (callerTls, use, secret = 'key') =>
    GrpcConnection.with(`${host}:${server.port}`, new ClusterKey(secret, { tls: callerTls }), (connection) =>
      use((method, request = {}) =>
        connection.call(20_000, (...rest) => connection.client(ControlService)[method](request, ...rest)),
      ),
    );
  const call = (callerTls, secret) => within(callerTls, async (ask) => (await ask('GetStatus')).health, secret);
  return { port: server.port, handled, logged, call, within };
}

test('ends that are one step apart on the way to TLS can talk, in both directions', async () => {
  const steps = [undefined, await tlsOf(own, 'allow'), await tlsOf(own, 'prefer'), await tlsOf(own)];
  for (const [step, tls] of steps.entries()) {
    const { call } = await startServer(tls);
    for (const caller of steps.slice(Math.max(0, step - 1), step + 2)) expect(await call(caller)).toBe('ok');
  }
});

test.each([
  ['no TLS', undefined, /requires TLS; give the caller --tls-cert/],
  ['no certificate', { ca: ours.cert }, /does not trust the caller's certificate \(it showed none\)/],
  [
    "another authority's certificate",
    theirs.issue({ trusts: [ours] }),
    /does not trust the caller's certificate \(UNABLE/,
  ],
  ['a certificate for another name', ours.issue({ names: ['other'] }), /certificate \(it does not name weft\)/],
])('a caller with the key and %s is refused, and both ends say why', async (_, files, message) => {
  const { call, handled, logged } = await startServer(await tlsOf(own, 'require', 'weft'));
  const error = await call(files && (await tlsOf(files))).catch((failure) => failure);
  expect([error instanceof TlsMismatch, error.message]).toEqual([true, expect.stringMatching(message)]);
  expect(logged()).toMatch(message);
  expect(handled).not.toHaveBeenCalled();
});

test('a certificate is no substitute for the key', async () => {
  const { call, logged } = await startServer(await tlsOf(own));
  await expect(call(await tlsOf(own), 'another')).rejects.toThrow(WrongKey);
  expect(logged()).toMatch(/127.0.0.1:\d+.*it has a different cluster key/);
});

test('a caller refuses a server that has the key and not the certificate', async () => {
  const caller = await tlsOf(own, 'require', 'weft');
  const foreign = await startServer(await tlsOf(theirs.issue({ trusts: [ours] })));
  await expect(foreign.call(caller)).rejects.toThrow(/the certificate of 127.0.0.1:\d+ is not trusted/);
  const misnamed = await startServer(await tlsOf(ours.issue({ names: ['other'] })));
  await expect(misnamed.call(caller)).rejects.toThrow('does not name weft');
  const plain = await startServer(undefined);
  await expect(plain.call(caller)).rejects.toThrow('as it would without --tls-cert');
  expect(plain.logged()).toContain('this server has no --tls-cert');
});

test.each([
  ['another authority', () => theirs.issue({ trusts: [ours] }), /no authority in .*ca.crt has signed/],
  ['another name', () => ours.issue({ names: ['other'] }), /does not name weft/],
  ['a server alone', () => ours.issue({ usages: 'serverAuth' }), /is not for 'client auth'/],
])('an end does not take up a certificate of %s', async (_, issue, message) => {
  await expect(ClusterTls.watch({ ...issue(), mode: 'require', peerName: 'weft' }, ONCE)).rejects.toThrow(message);
});

test('a certificate is taken up only with a whole and valid path to a root', async () => {
  const below = (days) => new Authority(dirname(own.cert), { issuer: ours, days });
  const [middle, other, expired] = [below(1), below(1), below(-1)];
  function take(issuer, shown, root) {
    const files = issuer.issue({ trusts: [root] });
    appendFileSync(files.cert, readFileSync(shown.cert));
    return ClusterTls.watch({ ...files, mode: 'require' }, ONCE);
  }
  const tls = await take(middle, middle, ours);
  expect(await (await startServer(tls)).call(tls)).toBe('ok');
  await expect(take(middle, middle, middle)).rejects.toThrow('it needs the root');
  await expect(take(middle, other, ours)).rejects.toThrow('it needs the root');
  await expect(take(expired, expired, ours)).rejects.toThrow('it needs the root');
});

test.each(['http', 'https'])('over %s, only a caller that has shown a token may send much', async (scheme) => {
  const tls = scheme === 'https' ? await tlsOf(own) : undefined;
  const { port, logged, within } = await startServer(tls);
  const pem = { cert: readFileSync(own.cert), key: readFileSync(own.key), rejectUnauthorized: false };
  await within(tls, async (ask) => {
    await ask('Recall', { path: Buffer.alloc(500_000) });
    const session = connectHttp2(`${scheme}://${host}:${port}`, { ...pem, servername: 'weft' }).on('error', ignore);
    const unfinished = Buffer.concat([Buffer.of(0, 0, 0x30, 0, 0), Buffer.alloc(200_000)]);
    session.request(CHALLENGE).on('error', ignore).write(unfinished);
    await until(() => session.destroyed);
    expect(logged().match(/it sent too much before its token/g)).toHaveLength(1);
    await ask('GetStatus');
  });
});

test('only a caller that has shown a token may make many calls', async () => {
  const { port, logged, within } = await startServer(undefined);
  await within(undefined, (ask) => Promise.all(range(0, 50).map(() => ask('GetStatus'))));
  const session = connectHttp2(`http://${host}:${port}`).on('error', ignore);
  for (const _ of range(0, 50)) session.request(CHALLENGE).on('error', ignore);
  await until(() => session.destroyed);
  expect(logged()).toContain('it sent too much before its token');
});

test('silent sockets of one address are bounded, and keep nobody else out', async () => {
  const { port, call } = await startServer(undefined);
  const sockets = range(0, LOBBY_BOUNDS.perAddress + 5).map(() =>
    connectSocket({ host, port, localAddress: '127.0.0.2' }).on('error', ignore).resume(),
  );
  await Promise.all(sockets.map((socket) => once(socket, 'connect')));
  await until(() => sockets.filter((socket) => socket.destroyed).length === 5);
  expect(await call(undefined)).toBe('ok');
});
