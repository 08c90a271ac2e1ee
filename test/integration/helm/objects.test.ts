import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { REPOSITORY } from '../../support/cluster.ts';
import { CHART, HELM_VERSIONS, Helm, Manifest } from '../../support/kubernetes/helm.ts';
import { selects } from '../../support/kubernetes/objects.ts';
import { filesOf } from './pod-files.ts';
import { typeErrors } from './type-check.ts';
import { EXAMPLES, VALUE_SETS } from './value-sets.ts';

const TITLES = Object.keys(VALUE_SETS);
const rendered = {};

beforeAll(async () => {
  const helm = await Helm.of(4);
  for (const title of TITLES) rendered[title] = await helm.render(VALUE_SETS[title]);
});

const workloadsOf = (manifest) => ['Deployment', 'StatefulSet'].flatMap((kind) => manifest.list(kind));
const serversOf = (manifest) => workloadsOf(manifest).map(({ spec }) => spec.template);
const podsOf = (manifest) => [
  ...serversOf(manifest),
  ...manifest.list('Job').map(({ spec }) => spec.template),
  ...manifest.list('Pod'),
];
const withoutKey = ({ objects }) => objects.filter(({ kind }) => kind !== 'Secret');
/** cert-manager's kinds have none here. */
const hasType = ({ kind }) => kind !== 'Certificate';
const readChart = (file) => readFileSync(join(CHART, file), 'utf8');

test('every object fits its Kubernetes type, and an unknown field would not', async () => {
  const objects = Object.fromEntries(TITLES.map((title) => [title, rendered[title].objects.filter(hasType)]));
  const examples = ['static-volume.yaml'].flatMap(
    (file) => new Manifest(readFileSync(join(EXAMPLES, file), 'utf8')).objects,
  );
  expect(await typeErrors({ ...objects, examples })).toBe('');

  const misspelt = structuredClone(rendered.defaults.get('StatefulSet', 'weft-ds'));
  misspelt.spec.template.spec.containers[0].readinessProbe.periodSecond = 1;
  expect(await typeErrors({ misspelt: [misspelt] })).toContain('periodSecond');
});

describe.each(TITLES)('with %s', (title) => {
  test.each(HELM_VERSIONS)('helm %d lint --strict passes', async (version) => {
    const helm = await Helm.of(version);
    expect(await helm.output(['lint', '--strict', CHART], VALUE_SETS[title])).toContain('0 chart(s) failed');
  });

  test('Helm 3 renders what Helm 4 does', async () => {
    expect(withoutKey(await (await Helm.of(3)).render(VALUE_SETS[title]))).toEqual(withoutKey(rendered[title]));
  });

  test('every pod meets the restricted profile, on a read-only root', () => {
    for (const { spec } of podsOf(rendered[title])) {
      expect(spec).toMatchObject({
        automountServiceAccountToken: false,
        enableServiceLinks: false,
        securityContext: { runAsNonRoot: true, seccompProfile: { type: 'RuntimeDefault' } },
      });
      expect(Object.keys(spec).filter((field) => /^host(?!Aliases)|^initContainers/.test(field))).toEqual([]);
      for (const volume of spec.volumes ?? [])
        expect(Object.keys(volume).join()).toMatch(/^name,(projected|persistentVolumeClaim)$/);
      for (const { name } of spec.securityContext.sysctls ?? [])
        expect(name).toBe('net.ipv4.ip_unprivileged_port_start');
      expect(spec.containers.map(({ securityContext }) => securityContext)).toEqual([
        { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: ['ALL'] } },
      ]);
    }
  });

  test('every file that a pod names is mounted whole, from an entry that the chart makes or is given', () => {
    const manifest = rendered[title];
    const given = JSON.stringify(VALUE_SETS[title]);
    const issued = manifest.list('Certificate').map(({ spec }) => spec.secretName);
    for (const { spec } of podsOf(manifest)) {
      const files = filesOf(spec);
      for (const path of JSON.stringify(spec.containers).match(/\/etc\/weft\/[^"]+/g) ?? [])
        expect([...files.keys()]).toContain(path);
      expect(JSON.stringify(spec)).not.toContain('subPath');
      for (const { kind, name, key } of [...files.values()].filter(({ key }) => !key.endsWith('.next'))) {
        if (given.includes(`:"${name}"`) || issued.includes(name)) continue;
        expect(Object.keys(manifest.get(kind, name).data)).toContain(key);
      }
    }
  });

  test('what is in a Secret is nowhere else', () => {
    const elsewhere = JSON.stringify(withoutKey(rendered[title]));
    for (const encoded of rendered[title].list('Secret').flatMap(({ data }) => Object.values(data))) {
      expect(elsewhere).not.toContain(encoded);
      expect(elsewhere).not.toContain(JSON.stringify(atob(encoded)).slice(1, -1));
    }
  });

  test('names are valid and distinct, and each selector finds one kind of pod, which has the ports', () => {
    const manifest = rendered[title];
    const names = manifest.objects.map(({ kind, metadata }) => `${kind}/${metadata.name}`);
    expect(new Set(names).size).toBe(names.length);
    for (const name of names) expect(name).toMatch(/\/[a-z][-a-z0-9]{0,62}$/);
    // A pod's revision label is this name and 11 more characters.
    for (const { metadata } of manifest.list('StatefulSet')) expect(metadata.name.length).toBeLessThanOrEqual(52);

    const portsBehind = (selector) => {
      const found = podsOf(manifest).filter(({ metadata }) => selects(selector, metadata));
      expect(found).toHaveLength(1);
      return found[0].spec.containers[0].ports.map(({ containerPort }) => containerPort);
    };
    for (const { spec } of [...workloadsOf(manifest), ...manifest.list('PodDisruptionBudget')])
      portsBehind(spec.selector);
    for (const { spec } of manifest.list('Service')) {
      const { 'statefulset.kubernetes.io/pod-name': _, ...matchLabels } = spec.selector;
      for (const { port } of spec.ports) expect(portsBehind({ matchLabels })).toContain(port);
    }
    for (const { spec } of manifest.list('NetworkPolicy'))
      for (const { port } of spec.ingress.flatMap(({ ports }) => ports))
        expect(portsBehind(spec.podSelector)).toContain(port);
  });
});

test('the defaults keep two of everything on different nodes, with budgets, resources and policies', () => {
  const { defaults } = rendered;
  expect(defaults.get('Deployment', 'weft-control').spec.template.spec.containers[0].args).toContain('--replicas=2');
  for (const [name, replicas] of Object.entries({ 'weft-mds': 2, 'weft-ds': 3, 'weft-etcd': 3 })) {
    const { spec } = defaults.get('StatefulSet', name);
    expect(spec.replicas).toBe(replicas);
    expect(spec.template.spec.affinity.podAntiAffinity.requiredDuringSchedulingIgnoredDuringExecution).toEqual([
      { topologyKey: 'kubernetes.io/hostname', labelSelector: spec.selector },
    ]);
    expect(spec.persistentVolumeClaimRetentionPolicy).toBeUndefined();
    expect(defaults.get('PodDisruptionBudget', name).spec.maxUnavailable).toBe(1);
  }
  for (const { spec } of podsOf(defaults)) {
    const { requests, limits } = spec.containers[0].resources;
    expect([Object.keys(requests), Object.keys(limits)]).toEqual([['cpu', 'memory'], ['memory']]);
  }
  expect(defaults.list('NetworkPolicy')).toHaveLength(serversOf(defaults).length);
});

test('nothing in the values for one node asks for a second', () => {
  for (const { spec } of podsOf(rendered['one node']))
    expect(spec.affinity?.podAntiAffinity?.requiredDuringSchedulingIgnoredDuringExecution).toBeUndefined();
  expect(rendered['one node'].list('PodDisruptionBudget')).toEqual([]);
});

test.each(['defaults', 'outside clients'])('growing with %s restarts no server that has a volume', async (title) => {
  const grown = await (await Helm.of(4)).render(VALUE_SETS[title], { ds: { replicas: 4 } });
  const templates = (manifest) => manifest.list('StatefulSet').map(({ spec }) => spec.template);
  expect(templates(grown)).toEqual(templates(rendered[title]));
  expect(grown.get('Service', 'weft-ds-3').spec.publishNotReadyAddresses).toBe(true);
});

test('what is external is named, and not installed', () => {
  const manifest = rendered['GitOps with its own etcd and NATS'];
  expect(manifest.objects.filter(({ metadata }) => /etcd|nats|key|tls|-ca|token/.test(metadata.name))).toEqual([]);
  const { containers, volumes } = manifest.get('Deployment', 'weft-control').spec.template.spec;
  expect(containers[0].env).toContainEqual({ name: 'WEFT_ETCD', value: 'https://etcd-a:2379,https://etcd-b:2379' });
  expect(containers[0].env).toContainEqual({
    name: 'WEFT_NATS',
    valueFrom: { secretKeyRef: { name: 'nats', key: 'url' } },
  });
  expect(volumes[0].projected.sources.slice(0, 2)).toEqual([
    { secret: { name: '123', items: [{ key: 'true', path: 'cluster.key' }] } },
    { secret: { name: '123', items: [{ key: 'true.next', path: 'cluster.key.next' }], optional: true } },
  ]);
});

test('the ServiceMonitor finds each of Weft’s pods through one Service', () => {
  const { everything } = rendered;
  const { selector, endpoints } = everything.get('ServiceMonitor', 'weft').spec;
  const scraped = everything
    .list('Service')
    .filter(
      ({ metadata, spec }) => selects(selector, metadata) && spec.ports.some(({ name }) => name === endpoints[0].port),
    );
  expect(scraped.map(({ metadata }) => metadata.name).sort()).toEqual(['weft-control', 'weft-ds', 'weft-mds']);
});

test('the alerts and the dashboard are shipped as they are', () => {
  const { everything } = rendered;
  expect(everything.get('PrometheusRule', 'weft').spec).toEqual(parse(readChart('files/alerts.yaml')));
  const { data } = everything.get('ConfigMap', 'weft-dashboard');
  expect(JSON.parse(data['weft.json'])).toEqual(JSON.parse(readChart('files/dashboard.json')));
});

test('the chart has the version of the package', () => {
  const { version } = JSON.parse(readFileSync(join(REPOSITORY, 'package.json'), 'utf8'));
  expect(parse(readChart('Chart.yaml'))).toMatchObject({ version, appVersion: version });
});
