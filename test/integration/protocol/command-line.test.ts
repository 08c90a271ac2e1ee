/** `weft up` and the admin commands, as someone at a shell meets them. */
import { rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { canConnect, loopbackAddress } from '../../support/addresses.ts';
import { runWeft, startUp, WEFT } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { isAlive, killAll, run, TestProcess } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { expectOneLine, occupy } from './start-failures.ts';

const MIB = 1024 * 1024;
const SMALL = { dataServers: 2, flags: ['--slots', 4] };

/** Without this capability root binds ports as any user does, and can still read the checkout. */
const UNPRIVILEGED = ['setpriv', '--bounding-set=-net_bind_service', '--inh-caps=-net_bind_service', ...WEFT];

// Commands that look for a local `up` find only those of this file.
beforeAll(async () => void vi.stubEnv('XDG_STATE_HOME', await temporaryFolder()));

const ownPlace = async () => ({ WEFT_HOST: await loopbackAddress(), WEFT_DATA: await temporaryFolder() });

describe.concurrent('a mistake gets one line', () => {
  test.each([
    ['stats', /unknown command 'stats'.*Did you mean status\?/],
    ['up --data-server 2', /unknown option '--data-server'.*Did you mean --data-servers\?.*'weft up --help'/],
    ['up --port 70000', /'--port <port>'.*'70000'.*from 0 to 65535/],
    ['up --host localhost', /'--host <ip>'.*numeric IPv4 or IPv6 address/],
    ['up --squash some', /'--squash <who>'.*root, all, none/],
    ['up --allow', /'--allow <cidr>' argument missing/],
    ['ds', /required option '--control.*'weft ds --help'/],
    ['events --after 12', /'--after <position>'.*'position' of an event/],
    ['events --after 1:a --from-start', /'--from-start' cannot be used with.*'--after/],
    ['events --stream cluster /in', /cluster events have no path/],
    ['recall', /missing required argument 'path'/],
  ])('weft %s', async (line, message) => {
    const { code, stdout, stderr } = await runWeft(line.split(' '), { env: await ownPlace() });
    expect({ code, stdout }).toEqual({ code: 2, stdout: '' });
    expect(stderr).toMatch(/^weft: .*\n$/);
    expect(stderr).toMatch(message);
  });

  test.each([
    ['WEFT_DATA_SERVERS', 'many', /'many' from env 'WEFT_DATA_SERVERS'.*whole number/],
    ['WEFT_ANY_PORT', 'maybe', /WEFT_ANY_PORT is 'maybe'; set it to true or false/],
  ])('%s=%s', async (name, value, message) => {
    const { code, stderr } = await runWeft(['up'], { env: { ...(await ownPlace()), [name]: value } });
    expect(code).toBeGreaterThan(0);
    expect(stderr.split('\n')).toEqual([expect.stringMatching(message), '']);
  });

  test.each([
    ['the mds', 2049, /cannot listen on [\d.]+:2049: the port is in use; .*--port/],
    ['a data server', 2051, /ds-2: cannot listen on [\d.]+:2051: the port is in use; .*--port/],
  ])('the port of %s is in use, and nothing is left running', async (_, taken, message) => {
    const env = await ownPlace();
    await occupy(env.WEFT_HOST, taken);
    expectOneLine(await runWeft(['up', '--data-servers', 2], { env }), message);
    for (const port of [2049, 2050, 2051]) expect(await canConnect(env.WEFT_HOST, port)).toBe(port === taken);
  });

  test('nothing is running', async () => {
    expectOneLine(await runWeft(['status']), /no 'weft up' is running here; start one, or .*--control and --key-file/);
    expectOneLine(await runWeft(['probe', await loopbackAddress()]), /:2049 .*ECONNREFUSED.*check the address/);
  });
});

describe('a running cluster', () => {
  let cluster;
  beforeAll(async () => {
    cluster = await startUp({ dataServers: 3, flags: ['--slots', 6, '--stripe-unit', '1M'] });
  });

  test('prints the mount command, and logs in JSON', async () => {
    expect(cluster.process('up').stdout).toContain(`mount -t nfs ${cluster.host}:/ /mnt\n`);
    const lines = await eventually(() => {
      const logged = cluster.logs().trimEnd().split('\n').map(JSON.parse);
      const serving = logged.filter(({ msg }) => msg === 'serving').map(({ service }) => service);
      expect(serving.sort()).toEqual(['ds-1', 'ds-2', 'ds-3', 'mds']);
      return logged;
    });
    for (const { time, level } of lines) expect(`${time} ${level}`).toMatch(/^\d{4}-[\d-]+T[\d:.]+Z (info|warn)$/);
  });

  test('status --json has the documented fields', async () => {
    const { host } = cluster;
    expect(await cluster.json('status')).toMatchObject({
      health: 'ok',
      metadataCopies: 1,
      mds: [{ host, port: 2049, role: 'active' }],
      dataServers: [1, 2, 3].map((n) => ({ name: `ds-${n}`, host, port: 2049 + n, state: 'up', slots: 2 })),
    });
  });

  test('status finds it with no flags, and prints a table', async () => {
    const { code, stdout } = await runWeft(['status']);
    expect(code).toBe(0);
    expect(stdout).toMatch(/^Cluster [0-9a-f]{16}: ok\n/);
    expect(stdout).toMatch(new RegExp(`^${cluster.endpoint} +active `, 'm'));
    expect(stdout).toMatch(
      /^DATA SERVER +ADDRESS +STATE +SLOTS +COPIES +FREE.*\n(ds-\d +[\d.:]+ +up +2 +2 +[\d.]+ .iB.*\n){3}$/m,
    );
  });

  test('probe gives every data server its share, and no byte to the mds', async () => {
    const shares = [2050, 2051, 2052].map((port) => ({ host: cluster.host, port, bytes: 2 * MIB }));
    expect(await cluster.json('probe', cluster.host)).toMatchObject({ bytes: 6 * MIB, dataServers: shares });
    await eventually(async () =>
      expect(await cluster.status()).toMatchObject({
        mds: [{ traffic: { readBytes: 0, writtenBytes: 0 }, clients: 0, opens: 0, layouts: 0 }],
        dataServers: shares.map(({ bytes }) => ({ traffic: { readBytes: bytes, writtenBytes: bytes } })),
      }),
    );
    expect((await cluster.weft('probe')).stdout).toMatch(/^Wrote 6.0 MiB .*SHARE\n([\d.:]+ +2.0 MiB +33%\n){3}$/s);
  });

  test('probe leaves no data behind', async () => {
    await cluster.json('probe');
    const components = ['find', cluster.data, '-path', '*/slots/*', '-type', 'f'];
    await eventually(async () => expect(await run(components)).toMatchObject({ code: 0, stdout: '' }));
  });

  test('probe names --any-port to a user who cannot bind a low port', async () => {
    expectOneLine(await run([...UNPRIVILEGED, 'probe', cluster.endpoint]), /source port below 1024.*--any-port/);
  });

  test('probe says when it was pointed at a data server', async () => {
    expectOneLine(await cluster.weft('probe', `${cluster.host}:2050`), /:2050 .*metadata server/);
  });

  test('recall names a path that is missing, or is no file', async () => {
    expectOneLine(await cluster.weft('recall', '/mnt/café'), /\/mnt\/café does not exist; .*without the mount point/);
    expectOneLine(await cluster.weft('recall', '/'), /is not a regular file/);
  });

  test('status names a wrong key', async () => {
    const keyFile = join(await temporaryFolder(), 'key');
    await writeFile(keyFile, 'x'.repeat(32));
    expectOneLine(await cluster.weft('status', '--key-file', keyFile), /different cluster key; .*--key-file/);
  });

  test('a second `up` on its folder is refused, and does it no harm', async () => {
    expectOneLine(await runWeft(['up', '--data', cluster.data], { env: await ownPlace() }), /is in use .*--data/);
    expect((await cluster.status()).health).toBe('ok');
  });
});

test('every flag is also a variable, which the flag overrides', async () => {
  const env = {
    ...(await ownPlace()),
    ...{ WEFT_PORT: '3049', WEFT_DATA_SERVERS: '5', WEFT_SLOTS: '2', WEFT_STRIPE_UNIT: '64K' },
    ...{ WEFT_ANY_PORT: 'true', WEFT_LOG_FORMAT: 'text', WEFT_ALLOW: '' },
  };
  const up = TestProcess.serve('up', [...WEFT, 'up', '--data-servers', '1'], { env });
  await up.until(() => up.stdout.includes(`mount -t nfs -o port=3049 ${env.WEFT_HOST}:/`));
  const { stdout } = await run([...UNPRIVILEGED, 'probe'], { env: { ...env, WEFT_JSON: '1' } });
  expect(JSON.parse(stdout).dataServers).toEqual([{ host: env.WEFT_HOST, port: 3050, bytes: 128 * 1024 }]);

  const { stderr } = await up.stop();
  expect(stderr).toMatch(/^(\[\d\d:\d\d:\d\d\] [A-Z]+: .*\n)+$/);
  expect(stderr).toMatch(/INFO: mds: serving/);
  expect(stderr).toMatch(/INFO: ds-1: serving/);
});

test('probe names --allow to a client outside it, and so does the log', async () => {
  const cluster = await startUp({ dataServers: 1, flags: ['--slots', 1, '--allow', '192.0.2.0/24'] });
  expectOneLine(await cluster.weft('probe'), /does not allow this machine's address; .*--allow/);
  await eventually(() => expect(cluster.logs()).toMatch(/"level":"warn".*"client":"127\..*--allow/));
});

describe('the processes of `up`', () => {
  test('all end on SIGTERM, on SIGINT and on kill -9 of `up` alone', async () => {
    const cluster = await startUp(SMALL);
    const { clusterId } = await cluster.status();
    for (const signal of ['SIGTERM', 'SIGKILL', 'SIGINT']) {
      await cluster.start();
      expect(await cluster.status()).toMatchObject({ clusterId });
      const pids = await cluster.pids();
      process.kill(pids.up, signal);
      await eventually(() => expect(Object.values(pids).filter(isAlive)).toEqual([]));
      expect((await cluster.process('up').ended).code).toBe(signal === 'SIGKILL' ? null : 0);
      expectOneLine(await cluster.weft('status'), /no 'weft up' is running on /);
    }
    expect(cluster.logs()).not.toMatch(/"level":"error"/);
  });

  test('a data server that is killed is started again', async () => {
    const cluster = await startUp(SMALL);
    const before = await cluster.pids();
    await killAll([before['ds-2']]);
    await cluster.start();
    const after = await cluster.pids();
    expect(after).toEqual({ ...before, 'ds-2': after['ds-2'] });
    expect(after['ds-2']).not.toBe(before['ds-2']);
    expect((await cluster.json('probe')).dataServers).toHaveLength(2);
    expect(cluster.logs()).toMatch(/"server":"ds-2".*SIGKILL.*starting it again/);
  });
});

test('`up` refuses a folder that it cannot serve as it is, and serves it once that is mended', async () => {
  const cluster = await startUp(SMALL);
  await cluster.stop();
  const startWith = (...flags) => cluster.spawn('up', flags).ended;
  expectOneLine(await startWith('--data-servers', 1), /has 2 data servers.*leave --data-servers out/);
  expectOneLine(await startWith('--slots', 8), /made with --slots 4.*leave the flag out/);

  const [folder, aside] = [join(cluster.data, 'ds-2'), join(cluster.data, 'aside')];
  await rename(folder, aside);
  expectOneLine(await startWith(), /the data of ds-2 is in another folder/);
  await rm(folder, { recursive: true });
  await rename(aside, folder);
  await cluster.start();
  expect((await cluster.json('probe')).dataServers).toHaveLength(2);
});
