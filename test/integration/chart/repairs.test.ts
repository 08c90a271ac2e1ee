/** The procedures of docs/kubernetes-operations.md that mend a cluster. */
import { randomUUID } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { evict } from '../../support/kubernetes/controllers.ts';
import { SERVICE_NETWORK } from '../../support/kubernetes/network.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';
import { bootClients } from './clients.ts';
import { Release } from './release.ts';

const BYTES = 16 * MiB;
let release, kubernetes, clients;

beforeAll(async () => {
  release = await Release.prepare();
  ({ kubernetes } = release);
  clients = await bootClients(SERVICE_NETWORK);
  await release.install({ control: { replicas: 1 }, ds: { replicas: 2 }, nats: { enabled: false } });
  await release.healthy();
  await inNewMount(`write('file', noise(${BYTES}))`);
});
afterAll(() => kubernetes?.halt());

async function inNewMount(python) {
  const mount = await clients.first(release.export);
  const app = await mount.process();
  const result = await app.py(python);
  await app.py(`os.chdir('/')`);
  await app.sh(`umount ${mount.path}`);
  return result;
}

const expectFileWhole = async () => expect(await inNewMount(`read('file') == noise(${BYTES})`)).toBe(true);
const podsLike = (pattern) => kubernetes.store.list('Pod').filter(({ metadata }) => pattern.test(metadata.name));

/** The pod stays Pending afterwards. */
async function loseVolume(pod, folder) {
  kubernetes.pending = new RegExp(pod);
  await kubernetes.deletePod(pod);
  await rm(join((await kubernetes.volume(`data-${pod}`)).path, folder), { recursive: true });
}

test.each([
  ['weft-ds-1', 'ds'],
  ['weft-mds-0', 'mds'],
])('%s fills an empty volume by itself', async (pod, folder) => {
  await loseVolume(pod, folder);
  kubernetes.pending = undefined;
  await release.healthy();
  expect(await release.status()).toMatchObject({ metadataCopies: 2, dataServers: [{ copies: 60 }, { copies: 60 }] });
  await expectFileWhole();
});

test('a member of etcd that has lost its volume is replaced', async () => {
  await loseVolume('weft-etcd-2', 'data');
  expect(await release.upgrade({ etcd: { clusterState: 'existing' } })).toMatchObject({ code: 0 });
  const member = (...args) => kubernetes.output('weft-etcd-0', 'etcdctl', 'member', ...args);
  const [, id] = /^(\w+), started, weft-etcd-2,/m.exec(await member('list'));
  // etcd refuses a change until its members have been connected for five seconds.
  await kubernetes.until(() => member('remove', id));
  const peerUrls = '--peer-urls=https://weft-etcd-2.storage.svc.cluster.local:2480';
  await kubernetes.until(() => member('add', 'weft-etcd-2', peerUrls));
  kubernetes.pending = undefined;
  await release.healthy();

  // The new member now makes the quorum.
  kubernetes.pending = /weft-etcd-0/;
  await kubernetes.deletePod('weft-etcd-0');
  await inNewMount(`write('quorum', b'x')`);
  kubernetes.pending = undefined;
  await release.healthy();
});

test('the key is changed', async () => {
  const data = { 'cluster.key': Buffer.from(randomUUID()).toString('base64') };
  kubernetes.store.put({ apiVersion: 'v1', kind: 'Secret', metadata: { name: 'new-key' }, data });
  const [control] = podsLike(/control/);
  // A server that starts before control has changed the key would end, and be started again.
  kubernetes.pending = /ds-/;
  expect(await release.upgrade({ clusterKey: { existingSecret: 'new-key', replace: true } })).toMatchObject({
    code: 0,
  });
  await kubernetes.until(() => !kubernetes.store.get('Pod', control.metadata.name));
  for (const pod of podsLike(/ds-/)) evict(kubernetes.store, pod);
  kubernetes.pending = undefined;
  await release.healthy();
  await release.change({ clusterKey: { replace: false } });
  await expectFileWhole();
});

test('the metadata is restored from a backup, after a data server has moved', async () => {
  const { clusterId } = await release.status();
  await kubernetes.output('weft-mds-0', 'sh', '-c', 'weft backup - > /var/lib/weft/weft.backup');
  await kubernetes.deletePod('weft-ds-0');
  await release.healthy();

  const restoring = { restore: { enabled: true }, etcd: { prefix: '/weft-2/' } };
  expect(await release.upgrade(restoring)).toMatchObject({ code: 0 });
  await kubernetes.until(() => podsLike(/control|mds/).length === 0);
  await kubernetes.until(() => kubernetes.output('weft-restore', 'mv', '-v', 'mds', 'mds.old'));
  await kubernetes.until(() => kubernetes.output('weft-restore', 'weft', 'restore', 'weft.backup', '--dry-run'));
  await kubernetes.output('weft-restore', 'weft', 'restore', 'weft.backup');
  await release.change({ restore: { enabled: false } });

  expect(await release.status()).toMatchObject({ clusterId, metadataCopies: 2 });
  await kubernetes.output('weft-control', 'weft', 'fsck');
  await expectFileWhole();
  await expectParallelIo(release, await clients.first(release.export), BYTES);
});
