/** One cluster with the default values, from its installation to its removal, under a mounted Linux. */
import { afterAll, beforeAll, expect, test } from 'vitest';
import { get, HTTP_PORTS } from '../../support/http.ts';
import { SERVICE_NETWORK } from '../../support/kubernetes/network.ts';
import { output, run } from '../../support/process.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';
import { bootClients, writingDuring } from './clients.ts';
import { Release } from './release.ts';

const STRIPED_BYTES = 48 * MiB;
const DATA_SERVERS = [0, 1, 2, 3].map((ordinal) => `weft-ds-${ordinal}`);

let release, kubernetes, clients, mount;
/** For each file that has been written, Python that says whether it is whole. */
const checks = [];

beforeAll(async () => {
  release = await Release.prepare();
  ({ kubernetes } = release);
  clients = await bootClients(SERVICE_NETWORK);
});
afterAll(() => kubernetes?.halt());

const pod = (name) => kubernetes.store.get('Pod', name);
const serverIn = ({ dataServers }, name) => dataServers.find((server) => server.name === name);
const podsWithVolumes = () =>
  kubernetes.store
    .list('Pod')
    .flatMap(({ metadata }) => (metadata.ownerReferences?.[0].kind === 'StatefulSet' ? metadata.uid : []));

/** The other client mounts anew each time, so it has nothing in its cache. */
async function expectEveryFileWhole() {
  const other = await clients.second(release.export);
  const reader = await other.process();
  for (const check of checks) expect(await reader.py(check), check).toBe(true);
  await reader.py(`os.chdir('/')`);
  await reader.sh(`umount ${other.path}`);
}

async function underLoad(name, work) {
  checks.push(await writingDuring(mount, name, work));
  await expectEveryFileWhole();
}

test('while etcd is missing the servers are alive and not ready, and then all start with no restart', async () => {
  kubernetes.pending = /etcd/;
  await release.install();
  await kubernetes.until(async () => {
    const servers = kubernetes.store.list('Pod').filter(({ metadata }) => /control|ds/.test(metadata.name));
    expect(servers).toHaveLength(7);
    for (const { spec, status } of servers) {
      const url = `http://${status.podIP}:${HTTP_PORTS[spec.containers[0].name]}`;
      expect([(await get(`${url}/healthz`)).status, (await get(`${url}/readyz`)).status]).toEqual([200, 503]);
    }
  });
  kubernetes.pending = undefined;
  await release.healthy();
  expect(await release.status()).toMatchObject({
    replicas: 2,
    metadataCopies: 2,
    dataServers: [0, 1, 2].map((n) => ({
      name: DATA_SERVERS[n],
      host: release.clusterIp(DATA_SERVERS[n]),
      zone: `node-${n}`,
      copies: 40,
    })),
  });
});

test('helm test probes every data server', async () => {
  const log = await kubernetes.helm.output(['test', 'weft', '--logs']);
  for (const name of DATA_SERVERS.slice(0, 3)) expect(log).toContain(`${release.clusterIp(name)}:2049 `);
});

test('a stranger’s pod reaches NFS and the status page, and neither etcd, NATS nor control', async () => {
  const { address, namespace, remove } = await kubernetes.network.link();
  kubernetes.pending = /stranger/;
  kubernetes.store.put({ apiVersion: 'v1', kind: 'Pod', metadata: { name: 'stranger' }, status: { podIP: address } });
  const reaches = async (host, port) =>
    (await run(['nsenter', `--net=${namespace}`, 'timeout', '10', 'bash', '-c', `< /dev/tcp/${host}/${port}`])).code ===
    0;
  await kubernetes.until(() => reaches(release.clusterIp('weft-control'), 7480));
  expect({
    nfs: await reaches(release.clusterIp('weft'), 2049),
    control: await reaches(release.clusterIp('weft-control'), 7490),
    etcd: await reaches(release.clusterIp('weft-etcd-0'), 2479),
    nats: await reaches(pod('weft-nats-0').status.podIP, 4222),
  }).toEqual({ nfs: true, control: false, etcd: false, nats: false });
  kubernetes.store.delete('Pod', 'stranger');
  await remove();
});

test('Linux mounts the Service from a translated address, and its data bypasses the mds', async () => {
  mount = await clients.first(release.export);
  await expectParallelIo(release, mount, STRIPED_BYTES);
  await (await mount.process()).py(`write('first', noise(${STRIPED_BYTES}))`);
  checks.push(`read('first') == noise(${STRIPED_BYTES})`);
});

test('the change feed comes through the included NATS', async () => {
  const events = () => kubernetes.output('weft-control', 'weft', 'events', '/first', '--until-end');
  await kubernetes.until(async () => /closed-after-write +\/first/.test(await events()));
  expect(await events()).toMatch(/created +\/first/);
});

test('a data server keeps its address when its pod moves', async () => {
  const podIp = () => pod('weft-ds-1').status.podIP;
  const [before, { host }] = [podIp(), serverIn(await release.status(), 'weft-ds-1')];
  await underLoad('moved', async () => {
    await kubernetes.deletePod('weft-ds-1');
    await release.healthy();
  });
  expect(podIp()).not.toBe(before);
  expect(serverIn(await release.status(), 'weft-ds-1')).toMatchObject({ host, copies: 40 });
  await expectParallelIo(release, mount, STRIPED_BYTES);
});

test('raising ds.replicas adds a server, which takes its share, and restarts none', async () => {
  const before = podsWithVolumes();
  await underLoad('grown', () => release.change({ ds: { replicas: 4 } }));
  expect(podsWithVolumes()).toEqual(expect.arrayContaining(before));
  expect((await release.status()).dataServers).toMatchObject(DATA_SERVERS.map((name) => ({ name, copies: 30 })));
  await expectParallelIo(release, mount, STRIPED_BYTES);
});

test('a rolling upgrade of everything stops a data server only when the last one has caught up', async () => {
  const before = podsWithVolumes();
  const next = pod('weft-ds-2').metadata.uid;
  const restarted = { podAnnotations: { restarted: 'yes' } };
  await underLoad('upgraded', async () => {
    kubernetes.pending = /weft-ds-[23]/;
    const everything = Object.fromEntries(['control', 'mds', 'ds', 'etcd', 'nats'].map((part) => [part, restarted]));
    expect(await release.upgrade(everything)).toMatchObject({ code: 0 });
    await release.untilStatus((status) => serverIn(status, 'weft-ds-3').copies === 0);
    await (await mount.process()).py(`write('missed', noise(${STRIPED_BYTES}, 1))`);
    checks.push(`read('missed') == noise(${STRIPED_BYTES}, 1)`);
    expect(pod('weft-ds-2').metadata.uid).toBe(next);

    kubernetes.pending = /weft-ds-2/;
    await kubernetes.until(() => pod('weft-ds-2')?.metadata.uid !== next);
    // The two share slots, and none of those can catch up until weft-ds-2 is back.
    await release.untilStatus((status) => status.health === 'degraded' && serverIn(status, 'weft-ds-2').copies === 0);
    expect(serverIn(await release.status(), 'weft-ds-3').copies).toBe(30);
    kubernetes.pending = undefined;
    await release.healthy();
  });
  expect(podsWithVolumes().filter((uid) => before.includes(uid))).toEqual([]);
  await expectParallelIo(release, mount, STRIPED_BYTES);
});

test('lowering ds.replicas drains the last server through the hook, and only then removes it', async () => {
  const { path } = await kubernetes.volume('data-weft-ds-3');
  const components = () => output(['find', path, '-path', '*/slots/*', '-type', 'f']);
  expect(await components()).not.toBe('');

  await underLoad('drained', async () => {
    expect(await release.upgrade({ ds: { replicas: 3 } })).toMatchObject({ code: 0 });
    // From the moment that Helm is done, and its pod is going, no copy is missing.
    expect(await release.fullStatus()).toMatchObject({
      degradedSlots: 0,
      dataServers: [...Array(3).fill({ copies: 40 }), { state: 'drained' }],
    });
    await release.healthy();
  });
  const hook = kubernetes.store.history.findLast(({ object }) => object.metadata.name.startsWith('weft-resize-'));
  expect(kubernetes.pod(hook.object.metadata.name).log).toContain('No data is left on weft-ds-3.');
  expect([pod('weft-ds-3'), kubernetes.store.get('Service', 'weft-ds-3')]).toEqual([undefined, undefined]);
  await expectParallelIo(release, mount, STRIPED_BYTES);
});

test('a rollback puts the drained server back, on its old volume and at a new address', async () => {
  await kubernetes.helm.output(['rollback', 'weft']);
  await release.healthy();
  const host = release.clusterIp('weft-ds-3');
  expect(serverIn(await release.status(), 'weft-ds-3')).toMatchObject({ host, state: 'up', copies: 30 });
  await expectParallelIo(release, mount, STRIPED_BYTES);
});

test('an upgrade whose drain is refused fails, says why, and changes nothing', async () => {
  kubernetes.pending = /weft-ds-0/;
  await kubernetes.deletePod('weft-ds-0');
  await release.untilStatus((status) => serverIn(status, 'weft-ds-0').state === 'down');

  const { code, stdout, stderr } = await release.upgrade({ ds: { replicas: 2 } });
  expect(code).toBe(1);
  expect(stdout + stderr).toContain('1 data servers are up to hold 2 copies');
  expect(kubernetes.store.get('StatefulSet', 'weft-ds').spec.replicas).toBe(4);

  kubernetes.pending = undefined;
  await release.healthy();
  expect((await release.fullStatus()).dataServers).toMatchObject(Array(4).fill({ state: 'up', copies: 30 }));
});

test('after an uninstall, the next installation finds the cluster and its files', async () => {
  const { clusterId } = await release.status();
  await clients.guest.sh(`umount ${mount.path}`);
  await kubernetes.helm.output(['uninstall', 'weft']);
  await kubernetes.until(() => podsWithVolumes().length === 0);

  await release.install({ ds: { replicas: 4 } });
  await release.healthy();
  expect(await release.status()).toMatchObject({ clusterId, metadataCopies: 2 });
  await expectEveryFileWhole();
});
