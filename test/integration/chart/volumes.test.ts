/** Claims on a one-node cluster, which has the chart's default export settings. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ALICE, BOB } from '../../support/guest-process.ts';
import { CHART, Manifest } from '../../support/kubernetes/helm.ts';
import { SERVICE_NETWORK } from '../../support/kubernetes/network.ts';
import { Scope } from '../../support/scope.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';
import { EXAMPLES } from '../helm/value-sets.ts';
import { bootClients } from './clients.ts';
import { CsiDriver } from './csi-driver.ts';
import { Release } from './release.ts';

let release, clients, root;

beforeAll(async () => {
  release = await Release.prepare();
  clients = await bootClients(SERVICE_NETWORK);
  await release.install(join(CHART, 'values-one-node.yaml'), { storageClass: { enabled: true } });
  await release.healthy();
  // The driver's pods have the cluster's DNS.
  const hosts = [...release.kubernetes.network.names()].map(([name, address]) => `${address} ${name}`);
  await clients.guest.sh(`echo '${hosts.join('\n')}' >> /etc/hosts`);
  root = await (await clients.second(release.export, ['noac', 'lookupcache=none', 'nosharecache'])).process();
});
afterAll(() => release?.kubernetes.halt());

const installedDriver = () => new CsiDriver(clients, release.kubernetes.store.get('StorageClass', 'weft'));

/** Runs a script as a pod's user. The process has ended when this resolves, so the volume can be unmounted. */
const inPod = (mount, user, script) =>
  Scope.around(async () => (await clients.guest.process(user)).sh(`cd ${mount.path}; ${script}`));

test('a claim is made, shared between pods on two nodes through fsGroup, cloned and deleted', async () => {
  const driver = installedDriver();
  const volume = await driver.createVolume({ volume: 'pvc-1' });
  expect(await root.sh('stat -c "%a %u %g" . pvc-1')).toBe('1777 0 0\n755 0 0');

  const bare = await driver.publish(clients.first, volume);
  await expect(inPod(bare, ALICE, 'touch file')).rejects.toThrow('Permission denied');
  await driver.unpublish(bare);

  const first = await driver.publish(clients.first, volume, 3000);
  const alice = { ...ALICE, groups: [3000] };
  await inPod(first, alice, 'umask 077; mkdir private; echo alice > private/file; ln -s nowhere link');
  expect(await root.sh('cd pvc-1; stat -c "%a %u %g" private private/file')).toBe('2700 1001 3000\n600 1001 3000');

  // Now the kubelet meets files that are not root's. Squashed, it could neither enter nor change them.
  const second = await driver.publish(clients.second, volume, 4000);
  expect(await root.sh('cd pvc-1; stat -c "%a %u %g" . private private/file link')).toBe(
    '2775 0 4000\n2770 1001 4000\n660 1001 4000\n777 1001 4000',
  );
  await inPod(second, { ...BOB, groups: [4000] }, 'echo bob >> private/file');
  expect(await inPod(first, alice, 'cat private/file')).toBe('alice\nbob');
  // The driver reports these as the claim's use.
  expect(await inPod(second, BOB, 'stat -f -c "%b %a %c %d" .')).toMatch(/^([1-9]\d* ?){4}$/);
  for (const mount of [first, second]) await driver.unpublish(mount);

  const clone = await driver.createVolume({ volume: 'pvc-2' }, volume);
  const describe = (directory) => root.sh(`cd ${directory}; find . -printf '%p %m %U %G %l\\n' | sort; cat private/*`);
  expect(await describe(clone)).toBe(await describe(volume));

  for (const each of [volume, clone]) await driver.deleteVolume(each);
  expect(await root.sh('ls -A')).toBe('');
});

test('I/O in a claim goes to the data servers, with the class’s mount options', async () => {
  const driver = installedDriver();
  const mount = await driver.publish(clients.first, await driver.createVolume({ volume: 'pvc-3' }));
  expect((await mount.stats()).options).toEqual(expect.arrayContaining(['vers=4.2', 'hard']));
  await expectParallelIo(release, mount, 16 * MiB);
});

test('with subDir, mountPermissions and onDelete, a pod needs no fsGroup, and helm test still passes', async () => {
  const subDir = `\${pvc.metadata.namespace}/\${pvc.metadata.name}`;
  await release.change({ storageClass: { subDir, mountPermissions: '1777', onDelete: 'archive' } });
  const driver = installedDriver();
  const volume = await driver.createVolume({ volume: 'pvc-4', namespace: 'team', claim: 'results' });
  const mount = await driver.publish(clients.first, volume);
  await inPod(mount, ALICE, 'echo kept > file');
  await driver.unpublish(mount);

  await driver.deleteVolume(volume);
  expect(await root.sh('ls team; cat archived-team/results/file')).toBe('kept');
  expect(await release.kubernetes.helm.output(['test', 'weft'])).toContain('Succeeded');
});

test('the static example mounts a directory that exists', async () => {
  const [{ spec }] = new Manifest(readFileSync(join(EXAMPLES, 'static-volume.yaml'), 'utf8')).objects;
  await root.sh('mkdir datasets; echo old > datasets/file');
  const { driver: provisioner, volumeAttributes: parameters } = spec.csi;
  const driver = new CsiDriver(clients, { provisioner, parameters, mountOptions: spec.mountOptions });
  expect(await inPod(await driver.publish(clients.first, ''), ALICE, 'cat file')).toBe('old');
});
