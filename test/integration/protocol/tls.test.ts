import { randomBytes } from 'node:crypto';
import { copyFileSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PeerClient } from '@weft/cluster';
import { Mount } from '@weft/nfs-client';
import { ClusterKey, ClusterTls, GrpcConnection } from '@weft/proto';
import { TlsEnd, TlsMaterial } from '@weft/runtime';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { ReplicaClient } from '../../../services/mds/src/replication/replica-client.ts';
import { Authority, flagsOf, trust } from '../../support/certificates.ts';
import { runWeft } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { get, httpUrlIn } from '../../support/http.ts';
import { newSecret, startSecureCluster } from '../../support/secure-cluster.ts';
import { ONCE } from '../../unit/tls-fixtures.ts';

const MiB = 2 ** 20;
const CLIENT_NAME = 'a client with a telling name';
const FILE_NAME = 'a-file-with-a-telling-name';

let cluster;
/** What commands have printed, and the secrets that have been retired. */
const [printed, retired] = [[], []];
beforeAll(async () => {
  cluster = await startSecureCluster();
});

async function noted(running) {
  const outcome = await running;
  printed.push(outcome.stdout, outcome.stderr);
  return outcome;
}

async function mountAt(host, owner = CLIENT_NAME) {
  const tls = new TlsEnd(await TlsMaterial.watch({ ca: cluster.files.nfs.ca }, ONCE));
  const mount = await Mount.open({ host, port: 2049 }, { owner, credential: { uid: 1, gid: 1, groups: [] }, tls });
  onTestFinished(() => mount.mds.connection.close());
  return mount;
}

/** What each of the cluster's own ports says to this caller. */
async function answersTo(secret, files) {
  const tls = files && new ClusterTls(await TlsMaterial.watch(files, ONCE), { mode: 'require' });
  const key = new ClusterKey(secret, { tls });
  const { host, standbyHost } = cluster;
  const attempts = [
    ...[`${host}:7490`, `${host}:7491`, `${standbyHost}:7491`].map((at) =>
      GrpcConnection.with(at, key, async () => {}),
    ),
    ...[host, standbyHost].map((at) => ReplicaClient.connect(`${at}:7493`, { key, clusterId: 'none' }, 20_000)),
    ...[7501, 7502].map((port) => PeerClient.connect(`${host}:${port}`, key).then((peer) => peer.connection.close())),
  ];
  return Promise.all(
    attempts.map((attempt) =>
      attempt.then(
        () => 'admitted',
        ({ message }) => message,
      ),
    ),
  );
}

const everyPort = (message) => Array(7).fill(expect.stringMatching(message));

/** Makes a change to files, and waits until each server has logged `text` once more. */
async function change(text, make, names = Object.keys(cluster.running)) {
  const counts = () => names.map((name) => cluster.running[name].stderr.split(text).length);
  const before = counts();
  make();
  await eventually(() => counts().every((count, index) => count > before[index]));
}

test("`weft probe` uses TLS to every data server, through a standby's relay", async () => {
  const { cert, key, ca } = cluster.authorities.outside.issue();
  const probe = (...flags) => noted(runWeft(['probe', cluster.standbyHost, '--json', ...flags]));
  const [good, bad] = await Promise.all([
    probe('--server-ca', ca, '--client-cert', cert, '--client-key', key),
    probe('--server-ca', cluster.files.cluster.ca),
  ]);
  expect(good).toMatchObject({ code: 0, stderr: '' });
  expect(JSON.parse(good.stdout).dataServers.map(({ port }) => port)).toEqual([2050, 2051]);
  expect(bad).toMatchObject({ code: 1, stderr: expect.stringMatching(/^weft: the certificate of .* is not trusted/) });
});

test('every server refuses a peer with the wrong key, the wrong certificate or none', async () => {
  const { secrets, files, authorities } = cluster;
  const foreign = authorities.outside.issue({ trusts: [authorities.inside] });
  expect(await answersTo(newSecret(), files.cluster)).toEqual(everyPort(/has a different cluster key/));
  expect(await answersTo(secrets.key, undefined)).toEqual(everyPort(/requires TLS/));
  for (const shown of [foreign, { ca: foreign.ca }, authorities.inside.issue({ names: ['another'] })])
    expect(await answersTo(secrets.key, shown)).toEqual(everyPort(/certificate|--tls-cert/));
  for (const { stderr } of Object.values(cluster.running)) expect(stderr).toContain('it has a different cluster key');

  const stranger = authorities.outside.issue({ trusts: [authorities.inside, authorities.outside] });
  const flags = ['--control', cluster.host, '--key-file', cluster.fileOf('key'), ...flagsOf('--tls', stranger)];
  const ports = ['--port=0', '--peer-port=0', '--http-port=off'];
  const { code, stderr } = await noted(runWeft(['ds', ...flags, ...ports, '--data', join(cluster.folder, 'stranger')]));
  expect([code, stderr]).toEqual([1, expect.stringMatching(/weft: .* does not trust the caller's certificate/)]);
});

test('etcd and NATS turn away a wrong password or authority, and the message says which', async () => {
  const { flags, fileOf, folder, files, nats } = cluster;
  const restore = (...more) =>
    noted(
      runWeft([
        'restore',
        '--data',
        join(folder, 'restored'),
        ...flags.member,
        ...flags.etcd,
        '--etcd-wait=1',
        ...more,
      ]),
    );
  const events = (...more) => noted(runWeft(['events', '--until-end', '--nats', nats.url, ...flags.nats, ...more]));
  const outcomes = await Promise.all([
    restore('--etcd-password-file', fileOf('nats')),
    restore('--etcd-ca', files.nfs.ca),
    events('--nats-password-file', fileOf('etcd')),
    events('--nats-ca', files.nfs.ca),
  ]);
  expect(outcomes.map(({ stderr }) => stderr.trim().split('\n').at(-1))).toEqual([
    expect.stringMatching(/authentication failed.*--etcd-password-file/),
    expect.stringMatching(/certificate.*--etcd-ca/),
    expect.stringMatching(/Authorization Violation/),
    expect.stringMatching(/certificate/),
  ]);
});

test('the status page wants its token, and the rest of the port does not', async () => {
  const { host, secrets } = cluster;
  await mountAt(host);
  const basic = `Basic ${Buffer.from(`anybody:${secrets.page}`).toString('base64')}`;
  const ask = (path, authorization = '') => get(`http://${host}:7480${path}`, { headers: { authorization } });
  const pages = await Promise.all(
    ['', `Bearer ${secrets.key}`, `Bearer ${secrets.page}`, basic].map((each) => ask('/', each)),
  );
  expect(pages.map(({ status, body }) => [status, body.includes(CLIENT_NAME)])).toEqual([
    [401, false],
    [401, false],
    [200, true],
    [200, true],
  ]);
  for (const path of ['/healthz', '/readyz', '/metrics']) expect((await ask(path)).status).toBe(200);
  printed.push(...pages.map(({ body }) => body));
});

test('the authority, the certificates and the key all change under I/O, with no restart and no failed call', async () => {
  const { authorities, files, secrets, fileOf, folder } = cluster;
  const file = await (await mountAt(cluster.standbyHost, 'writer')).openFile(FILE_NAME, { create: { mode: 0o644 } });
  await file.getLayout('readWrite');
  let [rounds, isDone] = [0, false];
  const writing = (async () => {
    for (; !isDone; rounds++) {
      const [offset, data] = [BigInt((rounds % 4) * 4 * MiB), randomBytes(20_000)];
      await file.write(offset, data);
      await file.commit();
      expect((await file.read(offset, data.length)).equals(data)).toBe(true);
    }
  })();
  const step = async (text, make, names) => {
    await change(text, make, names);
    const before = rounds;
    await Promise.race([writing, eventually(() => rounds > before + 4)]);
    expect((await cluster.status()).health).toBe('ok');
  };

  const old = { ...authorities.inside.issue(), secret: secrets.key };
  retired.push(secrets.key, readFileSync(files.cluster.key, 'utf8'));
  const [next, keyFile] = [new Authority(folder), fileOf('key')];
  const inForce = ({ ca }) => `${ca}"],"msg":"a changed file is in force`;
  secrets.key = newSecret();
  await change('the old settings stay in force', () =>
    writeFileSync(files.cluster.ca, '-----BEGIN CERTIFICATE-----\nMII'),
  );
  expect(await answersTo(old.secret, old)).toContain('admitted');
  await step(inForce(files.cluster), () => trust(files.cluster, [authorities.inside, next]));
  await step(inForce(files.cluster), () => next.issue({ into: files.cluster, trusts: [authorities.inside, next] }));
  await step(inForce(files.cluster), () => trust(files.cluster, [next]));
  await step('the next cluster key is accepted too', () => writeFileSync(`${keyFile}.next`, secrets.key));
  await step('the cluster key has changed', () => renameSync(`${keyFile}.next`, keyFile));
  await step(`${fileOf('etcd')}"],"msg":"a changed`, () => authorities.services.issue({ into: files.services }), [
    'control',
    'mds',
  ]);
  const names = [cluster.host, cluster.standbyHost, 'renewed'];
  await step(inForce(files.nfs), () => authorities.outside.issue({ into: files.nfs, names }), ['mds', 'ds-1', 'ds-2']);
  isDone = true;
  await writing;
  await file.close();

  const { socket } = (await mountAt(cluster.host, 'newcomer')).mds.connection;
  expect(socket.getPeerCertificate().subjectaltname).toContain('renewed');
  copyFileSync(files.cluster.ca, old.ca);
  expect(await answersTo(secrets.key, old)).toEqual(everyPort(/certificate/));
  expect(await answersTo(old.secret, files.cluster)).toEqual(everyPort(/has a different cluster key/));
  expect(cluster.started.map(({ isRunning }) => isRunning)).toEqual(Array(5).fill(true));
});

test('afterwards, etcd and the servers start again on the new files, and events have reached NATS', async () => {
  const { running, flags, admin } = cluster;
  await cluster.etcd.restart();
  for (const name of ['control', 'mds', 'ds-1']) {
    await running[name].kill();
    cluster.spawn(name);
  }
  await cluster.untilWhole('active,standby');
  const events = (stream) => noted(admin('events', '--until-end', '--stream', stream, ...flags.nats));
  const [files, ofCluster] = await Promise.all([events('files'), events('cluster')]);
  expect([files.stdout, ofCluster.stdout]).toEqual([
    expect.stringContaining(FILE_NAME),
    expect.stringContaining('ds-2'),
  ]);
});

test('no secret is in a log, a metric, a page or a message, and no name is on the open paths', async () => {
  const { secrets, files, started, running } = cluster;
  await mountAt(cluster.host);
  await Promise.all([
    noted(cluster.admin('status', '--json')),
    noted(runWeft(['events', '--nats', `nats://user:${secrets.url}@host/path`])),
    noted(runWeft(['restore'], { env: { WEFT_ETCD: `https://user:${secrets.url}@host` } })),
  ]);
  const urls = Object.values(running).map(({ stderr }) => httpUrlIn(stderr));
  const pages = await Promise.all(
    urls.flatMap((url) => ['/metrics', '/readyz', '/nowhere'].map((path) => get(url + path))),
  );
  const open = pages.map(({ body }) => body).join('');
  expect(open).toContain('weft_clients');
  expect([CLIENT_NAME, FILE_NAME, cluster.folder, '127.0.0.1"'].filter((name) => open.includes(name))).toEqual([]);

  const all = [open, ...printed, ...started.flatMap(({ stdout, stderr }) => [stdout, stderr])].join('');
  const privateKeys = Object.values(files).map(({ key }) => readFileSync(key, 'utf8'));
  const lines = [...Object.values(secrets), ...retired, ...privateKeys].flatMap((text) => text.trim().split('\n'));
  expect(lines.filter((line) => all.includes(line))).toEqual([]);
});
