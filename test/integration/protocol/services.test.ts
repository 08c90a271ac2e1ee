/** `control`, `mds` and `ds`, each in a process of its own, on a real etcd. */
import { randomUUID } from 'node:crypto';
import { cp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { connectEtcdCoordinator } from '@weft/coordinator';
import { silentLogger } from '@weft/runtime';
import { beforeAll, describe, expect, test } from 'vitest';
import { canConnect, loopbackAddress } from '../../support/addresses.ts';
import { runWeft, startServices, WEFT } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { TestProcess } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { expectOneLine, occupy } from './start-failures.ts';

const SMALL = { dataServers: 2, controlFlags: ['--slots', 4] };

async function newKeyFile() {
  const path = join(await temporaryFolder(), 'key');
  await writeFile(path, randomUUID());
  return path;
}

/** The settings of a cluster of which nothing runs, not even etcd. */
async function absentCluster() {
  const [control, etcd] = [await loopbackAddress(), await loopbackAddress()];
  return { WEFT_CONTROL: control, WEFT_ETCD: etcd, WEFT_KEY_FILE: await newKeyFile() };
}

/** Starts a service on its default ports, by default with an address and a folder of its own. */
async function launch(role, settings, ...flags) {
  const env = { WEFT_HOST: await loopbackAddress(), WEFT_DATA: await temporaryFolder(), ...settings };
  return Object.assign(TestProcess.serve(role, [...WEFT, role, ...flags], { env }), { host: env.WEFT_HOST });
}

const outcomeOf = async (...args) => (await launch(...args)).ended;
const untilLogged = (service, pattern) => service.until(() => pattern.test(service.stderr));
const probed = (cluster) => cluster.json('probe', cluster.endpoint);
const expectServing = async (cluster) =>
  expect((await eventually(() => probed(cluster), { timeoutMs: 40_000 })).dataServers).toHaveLength(2);

describe.concurrent('with nothing to reach', () => {
  test.each(['control', 'mds'])('%s gives up on etcd after --etcd-wait', async (role) => {
    const settings = await absentCluster();
    const message = new RegExp(`etcd.*${settings.WEFT_ETCD}:2379.*; start etcd, or give --etcd`);
    expectOneLine(await outcomeOf(role, settings, '--etcd-wait=1'), message);
  });

  test.each([
    ['control', /waiting for it; start etcd, or give --etcd/],
    ['mds', /waiting for it; start etcd, or give --etcd/],
    ['ds', /waiting for control at [\d.]+:7490 .*ECONNREFUSED.*; start 'weft control' there, or check --control/],
  ])('%s says what it waits for, and SIGTERM ends the wait', async (role, message) => {
    const service = await launch(role, await absentCluster());
    await untilLogged(service, message);
    const { code, stderr } = await service.stop();
    expect(code).toBe(0);
    expect(stderr.trimEnd().split('\n').map(JSON.parse)).toMatchObject([
      { level: 'info', service: role, msg: 'answering HTTP' },
      { level: 'warn', service: role, msg: expect.stringMatching(message) },
      { level: 'info', msg: 'stopping', reason: 'SIGTERM' },
    ]);
  });

  test('status names the control that it cannot reach', async () => {
    const outcome = await runWeft(['status'], { env: await absentCluster() });
    expectOneLine(outcome, /cannot reach control at [\d.]+:7490 .*ECONNREFUSED.*; start it, or check --control/);
  });

  test('on a terminal the log is text', async () => {
    const command = [...WEFT, 'control'].map((word) => `'${word}'`).join(' ');
    const env = { ...(await absentCluster()), WEFT_HOST: await loopbackAddress(), NO_COLOR: '1' };
    const terminal = new TestProcess(['script', '--quiet', '--command', command, '/dev/null'], { env });
    await eventually(() => expect(terminal.stdout).toMatch(/^\[\d\d:\d\d:\d\d\] WARN: control: .*waiting for it/m));
  });
});

describe('beside a running cluster', () => {
  let cluster;
  let settings;
  let mapEpoch;
  beforeAll(async () => {
    cluster = await startServices(SMALL);
    settings = { WEFT_CONTROL: cluster.control, WEFT_ETCD: cluster.etcd.url, WEFT_KEY_FILE: cluster.keyFile };
    await probed(cluster);
    ({ mapEpoch } = await cluster.status());
  });

  /** A new cluster in the same etcd, of which nothing runs yet. */
  const anotherCluster = async () => ({
    ...settings,
    WEFT_CONTROL: await loopbackAddress(),
    WEFT_ETCD_PREFIX: `/${randomUUID()}/`,
    WEFT_SLOTS: '2',
  });

  async function copyOf(name) {
    const folder = await temporaryFolder();
    // Its server is running, and may remove a file under the copy.
    await eventually(() => cp(join(cluster.data, name), folder, { recursive: true }));
    return folder;
  }

  async function expectRefused(role, changes, message) {
    expectOneLine(await outcomeOf(role, { ...settings, ...changes }), message);
  }

  test.concurrent.each([
    ['control', 7490, '--port'],
    ['mds', 2049, '--port'],
    ['mds', 7491, '--grpc-port'],
    ['ds', 2049, '--port'],
    ['ds', 7492, '--peer-port'],
  ])('%s finds port %i in use, and names %s', async (role, port, flag) => {
    const host = await loopbackAddress();
    await occupy(host, port);
    await expectRefused(role, { WEFT_HOST: host }, new RegExp(`${host}:${port}: the port is in use; .* ${flag}$`));
  });

  test.concurrent.each([
    ['ds', /:7490 has a different cluster key; .*--key-file/],
    ['mds', /has a different cluster key; .*--key-file/],
    ['status', /:7490 has a different cluster key; .*--key-file/],
    ['control', /has a different key; .*--key-file.*--replace-key/],
  ])('%s names a wrong key', async (role, message) => {
    await expectRefused(role, { WEFT_KEY_FILE: await newKeyFile() }, message);
  });

  test('the key is the same in a file that Windows saved', async () => {
    const keyFile = await newKeyFile();
    await writeFile(keyFile, `\ufeff${await readFile(cluster.keyFile, 'utf8')} \r\n`, 'utf16le');
    expect(await cluster.json('status', '--key-file', keyFile)).toMatchObject({ health: 'ok' });
  });

  test('status tries each control in turn', async () => {
    const env = { ...settings, WEFT_CONTROL: `${await loopbackAddress()},${cluster.control}` };
    expect(await runWeft(['status'], { env })).toMatchObject({ code: 0, stdout: expect.stringMatching(/: ok\n/) });
  });

  describe.concurrent('a data server refuses a folder', () => {
    const remove = (path) => (folder) => rm(join(folder, path), { recursive: true });
    const makeNewer = async (folder) => {
      const file = join(folder, 'identity.json');
      await writeFile(file, JSON.stringify({ ...JSON.parse(await readFile(file, 'utf8')), version: 99 }));
    };

    test('that is in use', async () => {
      await expectRefused('ds', { WEFT_DATA: join(cluster.data, 'ds-1') }, /ds-1 is in use by another .*--data/);
    });

    test.each([
      ['ds-2', /belongs to data server ds-2, not ds-1; check --data and --name/],
      ['mds', /belongs to 'weft mds', not 'weft ds'; give --data/],
    ])('that belongs to %s', async (owner, message) => {
      await expectRefused('ds', { WEFT_NAME: 'ds-1', WEFT_DATA: await copyOf(owner) }, message);
    });

    test.each([
      ['of a newer format', makeNewer, /has format 99.*run a newer Weft/],
      ['that was emptied', remove(''), /the data of ds-1 is in another folder .*--data/],
      ['that lacks a slot', remove('slots/2'), /slots\/2 is missing.*restore it/],
      ['that lacks its identity', remove('identity.json'), /has file data but no identity.json; restore/],
    ])('%s', async (_, damage, message) => {
      const folder = await copyOf('ds-1');
      await damage(folder);
      await expectRefused('ds', { WEFT_NAME: 'ds-1', WEFT_DATA: folder }, message);
    });
  });

  test.concurrent.each([
    ['ds', 'ds-1'],
    ['mds', 'mds'],
  ])("%s refuses another cluster's folder", async (role, name) => {
    const other = await anotherCluster();
    await launch('control', { ...other, WEFT_HOST: other.WEFT_CONTROL });
    const message = new RegExp(`belongs to cluster ${(await cluster.status()).clusterId}, .*; check --data`);
    expectOneLine(await outcomeOf(role, { ...other, WEFT_DATA: await copyOf(name) }), message);
  });

  test.concurrent.each(['ds mds control', 'mds control ds', 'control ds mds'])(
    'a new cluster starts as %s',
    async (order) => {
      const other = await anotherCluster();
      const services = {};
      for (const role of order.split(' ')) {
        const service = await launch(role, role === 'control' ? { ...other, WEFT_HOST: other.WEFT_CONTROL } : other);
        await service.until(() => canConnect(service.host, role === 'control' ? 7490 : 2049));
        services[role] = service;
      }
      await untilLogged(services.mds, /"serving"/);
      const { stdout } = await runWeft(['probe', services.mds.host, '--json']);
      expect(JSON.parse(stdout).dataServers).toMatchObject([{ host: services.ds.host, port: 2049 }]);
    },
  );

  test('none of this has changed its map or its health', async () => {
    expect(await cluster.status()).toMatchObject({ health: 'ok', mapEpoch });
    await expectServing(cluster);
  });
});

test('status shows a data server that is down, and SIGTERM stops each service with status 0', async () => {
  const cluster = await startServices(SMALL);
  expect(await cluster.stop('ds-2')).toMatchObject([{ code: 0 }]);
  await eventually(async () =>
    expect(await cluster.status()).toMatchObject({
      health: 'unavailable',
      mds: [{ role: 'active' }],
      dataServers: [{ state: 'up' }, { name: 'ds-2', host: cluster.host, state: 'down', slots: 2 }],
    }),
  );
  const { stdout } = await cluster.weft('status');
  expect(stdout).toMatch(/^Cluster \w+: unavailable \(.*ds-2\)\n/);
  expect(stdout).toMatch(/^ds-2 +[\d.]+:2051 +down +2 +2$/m);

  await cluster.start();
  await expectServing(cluster);
  for (const name of ['mds', 'control', 'ds-1', 'ds-2']) expect(await cluster.stop(name)).toMatchObject([{ code: 0 }]);
  expect(cluster.logs()).not.toMatch(/"level":"error"/);
});

test('clients are served with control down, also after the mds was killed', async () => {
  const cluster = await startServices(SMALL);
  await cluster.kill('control');
  expect((await probed(cluster)).dataServers).toHaveLength(2);

  await cluster.kill('mds');
  const mds = cluster.spawn('mds');
  await untilLogged(mds, /waiting for control at [\d.]+:7490 .*check --control/);
  await untilLogged(mds, /"serving"/);
  await expectServing(cluster);

  await cluster.start();
  expect((await cluster.status()).health).toBe('ok');
});

test('the same processes resume after etcd was away, and one that started meanwhile joins', async () => {
  const cluster = await startServices(SMALL);
  const pids = await cluster.pids();
  await cluster.etcd.kill();
  await cluster.stop('ds-2');
  const late = cluster.spawn('ds-2');
  expectOneLine(await cluster.weft('status'), /cannot answer .*etcd/);

  await cluster.etcd.restart();
  await expectServing(cluster);
  await eventually(async () => expect(await cluster.pids()).toEqual({ ...pids, 'ds-2': late.pid }));
});

test('an mds with an emptied folder waits and does not serve, and the right folder still does', async () => {
  const cluster = await startServices(SMALL);
  // Until it is trimmed, the journal alone holds everything, and an empty folder can catch up.
  const options = { prefix: '/weft/', log: silentLogger, signal: new AbortController().signal, patienceMs: 20_000 };
  const coordinator = await connectEtcdCoordinator({ ...options, urls: [cluster.etcd.url] });
  await eventually(async () => (await coordinator.journalBounds()).trimmed).finally(() => coordinator.close());
  await cluster.stop('mds');

  const [folder, aside] = [join(cluster.data, 'mds'), join(cluster.data, 'aside')];
  await rename(folder, aside);
  await untilLogged(
    cluster.spawn('mds'),
    /mds lacks metadata .*waiting for a metadata server to copy it from .*own folder/,
  );
  expect(await cluster.status()).toMatchObject({ health: 'unavailable', mds: [{ role: 'syncing' }] });
  await cluster.stop('mds');
  await rm(folder, { recursive: true });
  await rename(aside, folder);
  await cluster.start();
  await expectServing(cluster);
});

test('control --replace-key moves the cluster to a new key, and the old one no longer opens it', async () => {
  const cluster = await startServices(SMALL);
  const { clusterId } = await cluster.status();
  await cluster.stop();
  const oldKey = join(cluster.data, 'old.key');
  await rename(cluster.keyFile, oldKey);
  await writeFile(cluster.keyFile, randomUUID());

  await untilLogged(cluster.spawn('control', ['--replace-key']), /"listening"/);
  await cluster.stop('control');
  expectOneLine(await cluster.spawn('control', ['--key-file', oldKey]).ended, /has a different key/);
  await cluster.start();
  expect(await cluster.status()).toMatchObject({ clusterId, health: 'ok' });
  await expectServing(cluster);
});
