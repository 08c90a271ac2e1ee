/** What docs/kubernetes-security.md says can change while a cluster runs, with TLS as it is by default. */
import { randomUUID, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Authority } from '../../support/certificates.ts';
import { get, HTTP_PORTS } from '../../support/http.ts';
import { POD_GATEWAY, SERVICE_NETWORK } from '../../support/kubernetes/network.ts';
import { run } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';
import { bootClients } from './clients.ts';
import { Release } from './release.ts';
import { handshake, natsAnswer } from './tls-ports.ts';

const BYTES = 16 * MiB;
const PEER_NAME = 'weft-internal.storage.svc.cluster.local';
let release, kubernetes, clients, mount, authority;

beforeAll(async () => {
  release = await Release.prepare();
  ({ kubernetes } = release);
  authority = new Authority(await temporaryFolder());
  await release.install({ control: { replicas: 1 }, ds: { replicas: 2 }, limits: { maxStateids: 2_000_000 } });
  await release.healthy();
  clients = await bootClients(SERVICE_NETWORK);
  mount = await clients.first(release.export);
});
afterAll(() => kubernetes?.halt());

const servers = () => kubernetes.store.list('Pod').filter(({ spec }) => spec.restartPolicy !== 'Never');
const podIds = () => servers().map(({ metadata }) => metadata.uid);
const addressOf = (prefix) => servers().find(({ metadata }) => metadata.name.startsWith(prefix)).status.podIP;
const read = (path) => readFileSync(path, 'utf8');

function untilAllLog(line) {
  const names = servers().flatMap(({ metadata: { name } }) => (/control|ds/.test(name) ? name : []));
  return kubernetes.until(() => names.every((name) => kubernetes.pod(name).log.includes(line)));
}

async function expectAllToWork(name) {
  await release.healthy();
  await expectParallelIo(release, mount, BYTES);
  await (await mount.process()).py(`write('${name}', b'x')`);
  const events = () => kubernetes.output('weft-control', 'weft', 'events', `/${name}`, '--until-end');
  await kubernetes.until(async () => (await events()).includes('created'));
}

test('Linux, the change feed and helm test work', async () => {
  await expectAllToWork('first');
  expect(await kubernetes.helm.output(['test', 'weft', '--logs'])).toContain('read it back');
});

test('control, etcd and NATS want the cluster’s certificate', async () => {
  const inControl = (script) => kubernetes.exec('weft-control', 'sh', '-c', script);
  const plain = await inControl(
    'unset WEFT_TLS_CA WEFT_TLS_CERT WEFT_TLS_KEY WEFT_TLS_MODE WEFT_TLS_PEER_NAME; weft status',
  );
  expect(plain).toMatchObject({ code: 1, stderr: expect.stringContaining('TLS') });
  const events = await inControl('unset WEFT_NATS_CERT WEFT_NATS_KEY; timeout 20 weft events --until-end');
  expect(events.code).not.toBe(0);
  expect(kubernetes.pod('weft-nats-0').log).toContain("client didn't provide a certificate");
  expect(await kubernetes.output('weft-etcd-0', 'etcdctl', 'member', 'list')).not.toContain('http://');
});

test('the status page needs the token from the Secret', async () => {
  const url = `http://${addressOf('weft-control')}:${HTTP_PORTS.control}/`;
  expect((await get(url)).status).toBe(401);
  const headers = { authorization: `Bearer ${release.secret('weft-status-token').token}` };
  expect((await get(url, { headers })).status).toBe(200);
});

test('a change of the exports restarts nothing, and one that is wrong fails the upgrade', async () => {
  const before = podIds();
  const root = { path: '/', rules: [{ clients: ['10.244.0.0/16'], access: 'read-write' }] };
  const withRule = (rule) => ({
    exports: [root, { path: '/team', create: { mode: '0750', uid: 1000680000 }, rules: [rule] }],
  });
  const app = await mount.process();

  await release.change(withRule({ clients: [POD_GATEWAY], access: 'read-write' }));
  await kubernetes.until(async () => (await app.sh('touch .; stat -c %u:%a team')) === '1000680000:750');
  await app.py(`write('team/file', b'x')`);

  await release.change(withRule({ clients: [POD_GATEWAY] }));
  await kubernetes.until(async () => (await app.errno(`write('team/${randomUUID()}', b'x')`)) === 'EROFS');

  const { code, stdout, stderr } = await release.upgrade(
    withRule({ clients: ['10.244.0.1/16'], access: 'read-write' }),
  );
  expect(code).toBe(1);
  expect(stdout + stderr).toContain('10.244.0.0/16 for its network');
  expect(kubernetes.store.get('ConfigMap', 'weft-exports').data['exports.yaml']).not.toContain('10.244.0.1/16');
  expect(podIds()).toEqual(before);
  await release.change({ exports: [root] });
});

test('the generated key and certificate move to Secrets of one’s own, which trust one more authority', async () => {
  const generated = release.secret('weft-tls-1');
  release.putSecret('own-tls', { ...generated, 'ca.crt': generated['ca.crt'] + read(authority.cert) });
  release.putSecret('own-key', release.secret('weft-key'));
  await release.change({ tls: { existingSecret: 'own-tls' }, clusterKey: { existingSecret: 'own-key' } });
  await expectAllToWork('moved');
});

test('a new certificate in the Secret reaches Weft, etcd and NATS with no restart', async () => {
  const before = podIds();
  const old = release.secret('own-tls');
  const names = new X509Certificate(old['tls.crt']).subjectAltName.replaceAll('DNS:', '').split(', ');
  const files = authority.issue({ names });
  release.putSecret('own-tls', { ...old, 'tls.crt': read(files.cert), 'tls.key': read(files.key) });

  // The handshakes trust the new authority alone.
  const ports = [
    ['control', 7490],
    ['mds-0', 7491],
    ['mds-1', 7491],
    ['etcd-0', 2479],
    ['etcd-1', 2480],
    ['nats', 4222],
  ];
  for (const [pod, port] of ports)
    await kubernetes.until(() =>
      handshake({ host: addressOf(`weft-${pod}`), port, servername: PEER_NAME }, files).then((socket) =>
        socket.destroy(),
      ),
    );
  await untilAllLog('a changed file is in force');
  await expectAllToWork('rotated');
  expect(podIds()).toEqual(before);
});

test('etcd and NATS refuse a certificate of the same authority for another name', async () => {
  const ask = ({ cert, key, ca }) =>
    run([
      ...['curl', '--silent', '--noproxy', '*', '--cacert', ca, '--cert', cert, '--key', key],
      ...['--resolve', `${PEER_NAME}:2479:${addressOf('weft-etcd-0')}`, `https://${PEER_NAME}:2479/version`],
    ]);
  const [member, stranger] = [[PEER_NAME], ['other.example']].map((names) => authority.issue({ names }));
  expect((await ask(member)).stdout).toContain('etcdserver');
  expect((await ask(stranger)).code).not.toBe(0);

  const nats = { host: addressOf('weft-nats'), port: 4222, servername: PEER_NAME };
  expect(await natsAnswer(nats, member)).toContain('PONG');
  expect(await natsAnswer(nats, stranger)).toContain('Authorization Violation');
});

test('the cluster key is rotated through its Secret with no restart', async () => {
  const before = podIds();
  const next = randomUUID();
  release.putSecret('own-key', { ...release.secret('own-key'), 'cluster.key.next': next });
  await untilAllLog('the next cluster key is accepted too');
  release.putSecret('own-key', { 'cluster.key': next });
  await untilAllLog('the cluster key has changed');
  expect(podIds()).toEqual(before);

  // A server that has never had the old key is let in.
  await kubernetes.deletePod('weft-ds-1');
  await expectAllToWork('rekeyed');
});
