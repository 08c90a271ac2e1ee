import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { newFolder } from '../../test/unit/fixtures.ts';
import { recordingHost } from '../../test/unit/tls-fixtures.ts';
import { ClusterKey } from './cluster-key.ts';
import { Gatekeeper, obtainToken } from './handshake.ts';

const [OLD, NEW] = ['old', 'new'].map((word) => `${word} key, on\n${'two lines'.repeat(4)}`);

async function keyFile(key, next) {
  const path = join(await newFolder(), 'key');
  await writeFile(path, key);
  if (next !== undefined) await writeFile(`${path}.next`, next);
  return path;
}

function canCall(caller, server) {
  const gatekeeper = new Gatekeeper(server);
  const token = obtainToken(caller, 'host:1', async (nonce) => gatekeeper.challenge(nonce));
  return token.then(
    (given) => gatekeeper.admits(given),
    () => false,
  );
}

test('ends that are one step of a rotation apart can talk, and those two apart cannot', async () => {
  const files = [await keyFile(OLD, '\r\n'), await keyFile(OLD, NEW), await keyFile(NEW)];
  const steps = await Promise.all(files.map((path) => ClusterKey.read(path)));
  const table = await Promise.all(steps.map((caller) => Promise.all(steps.map((server) => canCall(caller, server)))));
  expect(table).toEqual([
    [true, true, false],
    [true, true, true],
    [false, true, true],
  ]);
});

test('a running key changes only to the one that was announced', async () => {
  const [host, path] = [recordingHost(), await keyFile(OLD)];
  const key = await ClusterKey.watch(path, host);
  const known = () => Promise.all([OLD, NEW].map((secret) => canCall(new ClusterKey(secret), key)));
  const untilLogged = (text) => vi.waitUntil(() => host.logged().includes(text), 10_000);

  await writeFile(`${path}.next`, NEW);
  await untilLogged('the next cluster key is accepted too');
  await writeFile(path, NEW.slice(0, 40));
  await untilLogged('did not announce');
  expect(await known()).toEqual([true, true]);

  await rename(`${path}.next`, path);
  await untilLogged('the cluster key has changed');
  expect(await known()).toEqual([false, true]);
  expect(host.logged()).not.toContain('two lines');
});
