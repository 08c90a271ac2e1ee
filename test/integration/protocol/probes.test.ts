/** The HTTP port of each service: when it answers, and what it says of its readiness. */
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { canConnect, loopbackAddress } from '../../support/addresses.ts';
import { runWeft, startUp, WEFT } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { get, HTTP_PORTS, httpUrlIn, metric } from '../../support/http.ts';
import { killAll, TestProcess } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { freeze, startReplicated } from '../../support/standbys.ts';
import { expectOneLine, occupy } from './start-failures.ts';

const ALIVE = { status: 200, body: 'alive\n' };

const says = (url, status, reason) =>
  eventually(async () => expect(await get(`${url}/readyz`)).toEqual({ status, body: expect.stringMatching(reason) }));

async function alone(role) {
  const [host, data] = [await loopbackAddress(), await temporaryFolder()];
  await writeFile(join(data, 'key'), 'k'.repeat(32));
  const env = { WEFT_HOST: host, WEFT_KEY_FILE: join(data, 'key'), WEFT_DATA: join(data, role) };
  return { host, env: { ...env, WEFT_ETCD: host, WEFT_CONTROL: host } };
}

describe.concurrent('a service whose peers are missing', () => {
  test.each([
    ['control', /^waiting for etcd\n$/],
    ['mds', /^waiting for etcd\n$/],
    ['ds', /^waiting for control\n$/],
  ])('%s is alive and not ready, on --host alone', async (role, reason) => {
    const { host, env } = await alone(role);
    const server = TestProcess.serve(role, [...WEFT, role], { env });
    const url = `http://${host}:${HTTP_PORTS[role]}`;
    await says(url, 503, reason);
    expect(await get(`${url}/healthz`)).toEqual(ALIVE);
    expect(metric((await get(`${url}/metrics`)).body, 'weft_ready', { role })).toBe(0);
    expect(await canConnect(await loopbackAddress(), HTTP_PORTS[role])).toBe(false);
    expect(await server.stop()).toMatchObject({ code: 0 });
  });

  test('a port that was asked for and is in use is an error', async () => {
    const { host, env } = await alone('ds');
    await occupy(host, 7482);
    expectOneLine(await runWeft(['ds', '--http-port', 7482], { env }), /:7482: the port is in use; .*--http-port/);
  });
});

test('readiness follows leases, copies, the election and etcd, and liveness follows nothing', async () => {
  const { cluster, etcd, first, addServer } = await startReplicated({ controlFlags: ['--replicas', 2, '--slots', 4] });
  const second = await addServer();
  const [control, active, standby] = [`${cluster.host}:7480`, `${first.host}:7481`, `${second.host}:7481`].map(
    (address) => `http://${address}`,
  );
  const ds = (name) => httpUrlIn(cluster.logs(name));
  await says(control, 200, /can answer/);
  await says(active, 200, /active/);
  await says(standby, 200, /relays clients/);
  for (const name of ['ds-1', 'ds-2']) await says(ds(name), 200, /its 4 copies are in sync/);
  // The two share an address.
  expect([ds('ds-1'), ds('ds-2')].filter((url) => url.endsWith(':7482'))).toHaveLength(1);
  expect(cluster.logs()).toContain('the default HTTP port is in use');

  // A server that has missed writes holds a lease long before it is in sync. With control frozen it stays so.
  const pid = await cluster.pid('ds-2');
  await freeze(pid);
  await eventually(async () => (await cluster.status()).dataServers[0].slots === 4);
  await freeze(await cluster.pid('control'));
  process.kill(pid, 'SIGCONT');
  await says(ds('ds-2'), 503, /waiting for control to see that it is back/);
  await says(ds('ds-1'), 200, /in sync/);
  process.kill(await cluster.pid('control'), 'SIGCONT');
  await says(ds('ds-2'), 200, /its 4 copies are in sync/);
  expect((await cluster.status()).dataServers[1]).toMatchObject({ name: 'ds-2', copies: 4 });

  await etcd[0].kill();
  await says(control, 503, /etcd/);
  await says(active, 503, /lease in etcd is in doubt/);
  await says(ds('ds-1'), 503, /waiting for a lease/);
  for (const url of [control, active, standby, ds('ds-1')]) expect(await get(`${url}/healthz`)).toEqual(ALIVE);
});

test('`up` shows its data servers on its own port, and a frozen one does not spoil the scrape', async () => {
  const cluster = await startUp({ dataServers: 2, flags: ['--slots', 4] });
  const url = `http://${cluster.host}:7480`;
  const readiness = async () => {
    const { body } = await get(`${url}/metrics`);
    expect(body.match(/^# TYPE weft_ready /gm)).toHaveLength(1);
    return ['ds-1', 'ds-2'].map((server) => metric(body, 'weft_ready', { role: 'ds', server }));
  };
  await says(url, 200, /the cluster is up/);
  expect(await readiness()).toEqual([1, 1]);
  expect(await canConnect(cluster.host, 7482)).toBe(false);
  expect(await get(`${url}/metrics`, { method: 'POST' })).toMatchObject({ status: 405 });
  expect(await get(`${url}/../etc/passwd`)).toMatchObject({ status: 404 });

  const pid = await cluster.pid('ds-2');
  await freeze(pid);
  expect(await readiness()).toEqual([1, 0]);
  await killAll([pid]);
  await eventually(async () => expect(await readiness()).toEqual([1, 1]));
});
