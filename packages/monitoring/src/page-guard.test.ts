import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { ignore } from '@weft/runtime';
import { expect, onTestFinished, test, vi } from 'vitest';
import { newFolder, range } from '../../../test/unit/fixtures.ts';
import { recordingHost } from '../../../test/unit/tls-fixtures.ts';
import { HttpServer } from './http-server.ts';
import { PageGuard } from './page-guard.ts';

test.each([
  ['127.0.0.1', undefined],
  ['127.8.9.10', undefined],
  ['::1', undefined],
  ['0.0.0.0', 403],
  ['::', 403],
  ['192.0.2.1', 403],
])('with no token, the page on %s is refused with %s, and its probes are not', (address, status) => {
  const guard = new PageGuard(address);
  expect([guard.refusal('/', 'Bearer ')?.status, guard.refusal('/readyz')]).toEqual([status, undefined]);
});

test('the token follows its file, unless that has too short a one', async () => {
  const [host, path] = [recordingHost(), join(await newFolder(), 'token')];
  const [first, second] = ['the first: a long token', 'and then a second one'];
  await writeFile(path, first);
  const guard = await PageGuard.watch('0.0.0.0', path, host);
  const statuses = () => [first, second].map((token) => guard.refusal('/', `basic ${btoa(`:${token}`)}`)?.status);
  await writeFile(path, 'and th');
  await vi.waitUntil(() => host.logged().includes('needs 16 characters'), 10_000);
  expect(statuses()).toEqual([undefined, 401]);
  await writeFile(path, second);
  await vi.waitFor(() => expect(statuses()).toEqual([401, undefined]), 10_000);
});

test('one address cannot use up the HTTP port', async () => {
  const [host, pages] = ['127.0.0.1', new Map([['/', () => ({ body: 'here' })]])];
  const server = await HttpServer.bind({ host, port: 0 }, pages, new PageGuard(host), recordingHost().log);
  onTestFinished(() => server.close());
  const sockets = range(0, 130).map(() => connect({ host, port: server.port, localAddress: '127.0.0.2' }));
  await Promise.all(sockets.map((socket) => once(socket.on('error', ignore).resume(), 'connect')));
  await vi.waitUntil(() => sockets.filter((socket) => socket.destroyed).length === 2, 4000);
  expect(await (await fetch(`http://${host}:${server.port}/`)).text()).toBe('here');
  const eager = connect({ host, port: server.port }).on('error', ignore).resume();
  eager.write('GET / HTTP/1.1\r\nHost: weft\r\n\r\n'.repeat(100));
  await vi.waitUntil(() => eager.destroyed, 20_000);
  expect(eager.bytesRead).toBe(0);
  await vi.waitUntil(() => sockets.every((socket) => socket.destroyed), 20_000);
});
