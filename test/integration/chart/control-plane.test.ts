import { beforeAll, describe, expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { ControlPlane } from '../../support/kubernetes/control-plane.ts';
import { CHART, HELM_VERSIONS, Helm } from '../../support/kubernetes/helm.ts';
import { VALUE_SETS } from '../helm/value-sets.ts';

const NODES = ['node-1', 'node-2', 'node-3'];
const SOON = { timeoutMs: 120_000, intervalMs: 500 };
/** Their kinds come with the Prometheus operator and cert-manager. */
const WITHOUT_OPERATOR = {
  monitoring: { serviceMonitor: { enabled: false }, prometheusRule: { enabled: false } },
  tls: { issuer: null },
};

let plane;
let count = 0;

beforeAll(async () => {
  plane = await ControlPlane.start();
  const resources = { cpu: '64', memory: '256Gi', pods: '110' };
  for (const name of NODES) {
    const metadata = { name, labels: { 'kubernetes.io/hostname': name } };
    await plane.call('POST', '/api/v1/nodes', { metadata, status: { capacity: resources, allocatable: resources } });
  }
});

/** A namespace that refuses, and warns of, whatever breaks the restricted Pod Security profile. */
async function restrictedNamespace(version) {
  const name = `restricted-${++count}`;
  const labels = Object.fromEntries(
    ['enforce', 'warn'].map((mode) => [`pod-security.kubernetes.io/${mode}`, 'restricted']),
  );
  await plane.call('POST', '/api/v1/namespaces', { metadata: { name, labels } });
  await eventually(() => plane.call('GET', `/api/v1/namespaces/${name}/serviceaccounts/default`), SOON);
  const helm = await Helm.of(version, plane.kubeconfig);
  const path = (plural, group = 'api/v1') => `/${group}/namespaces/${name}/${plural}`;
  return {
    helm: (args, ...values) => helm.run([...args, '--namespace', name], ...values),
    render: (...values) => helm.render(...values),
    list: async (plural) => (await plane.call('GET', path(plural))).items,
    tryToCreate: ({ metadata: { namespace: _, ...metadata }, ...object }, plural, group) =>
      plane.call('POST', `${path(plural, group)}?dryRun=All&fieldValidation=Strict`, { ...object, metadata }),
  };
}

/** Resolves to the values that claim them. Their class is new, since earlier releases have left claims. */
async function addVolumes(wanted) {
  const storageClass = `class-${++count}`;
  for (let made = 0; made < wanted; made++) {
    const name = `volume-${++count}`;
    const spec = { capacity: { storage: '1Ti' }, accessModes: ['ReadWriteOnce'], hostPath: { path: `/${name}` } };
    await plane.call('POST', '/api/v1/persistentvolumes', {
      metadata: { name },
      spec: { ...spec, storageClassName: storageClass },
    });
  }
  return Object.fromEntries(['etcd', 'ds', 'mds', 'nats'].map((kind) => [kind, { persistence: { storageClass } }]));
}

describe.each(HELM_VERSIONS)('Helm %d', (version) => {
  test.each(Object.keys(VALUE_SETS))('installs %s with no warning, and its hooks are admitted', async (title) => {
    const { helm, render, tryToCreate } = await restrictedNamespace(version);
    const values = [VALUE_SETS[title], WITHOUT_OPERATOR, { priorityClassName: '' }];
    expect(await helm(['install', 'weft', CHART], ...values)).toMatchObject({ code: 0, stderr: '' });

    const manifest = await render(...values);
    const jobs = manifest.list('Job');
    for (const job of jobs) await tryToCreate(job, 'jobs', 'apis/batch/v1');
    for (const { metadata, spec } of [...jobs.map((job) => job.spec.template), ...manifest.list('Pod')])
      await tryToCreate({ metadata: { ...metadata, name: 'hook' }, spec }, 'pods');
    expect(await helm(['uninstall', 'weft'])).toMatchObject({ code: 0 });
  });

  test('the defaults put servers of a kind on different nodes, and the key and the claims outlast the release', async () => {
    const { helm, list, tryToCreate } = await restrictedNamespace(version);
    const key = async () => (await list('secrets')).find(({ metadata }) => metadata.name === 'weft-key').data;
    const nodesOf = async (kind) =>
      (await list('pods'))
        .filter(({ metadata }) => metadata.name.startsWith(`weft-${kind}-`))
        .map(({ spec }) => spec.nodeName);
    const volumes = await addVolumes(10);
    expect(await helm(['install', 'weft', CHART], volumes)).toMatchObject({ code: 0 });
    const firstKey = await key();
    for (const [kind, replicas] of Object.entries({ etcd: 3, ds: 3, mds: 2, nats: 1 }))
      await eventually(async () => expect(new Set((await nodesOf(kind)).filter(Boolean)).size).toBe(replicas), SOON);

    const unrestricted = { metadata: { name: 'plain' }, spec: { containers: [{ name: 'plain', image: 'plain' }] } };
    await expect(tryToCreate(unrestricted, 'pods')).rejects.toThrow('violates PodSecurity');

    const changed = { ds: { replicas: 4 }, image: { tag: 'next' } };
    expect(await helm(['upgrade', 'weft', CHART, '--no-hooks'], volumes, changed)).toMatchObject({
      code: 0,
      stderr: '',
    });
    await eventually(async () => {
      const { status } = (await list('pods')).find(({ metadata }) => metadata.name === 'weft-ds-3');
      expect(status.conditions[0].message).toContain('pod anti-affinity');
    }, SOON);
    expect(await key()).toEqual(firstKey);

    expect(await helm(['uninstall', 'weft'])).toMatchObject({ code: 0 });
    await eventually(async () => (await list('pods')).every(({ metadata }) => metadata.deletionTimestamp), SOON);
    const claims = (await list('persistentvolumeclaims')).filter(({ metadata }) => !metadata.deletionTimestamp);
    expect(claims).toHaveLength(10);
    expect(await key()).toEqual(firstKey);
  });
});
