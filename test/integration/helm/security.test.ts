import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { runWeft } from '../../support/cluster.ts';
import { CHART, Helm } from '../../support/kubernetes/helm.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { settingsOf } from './pod-files.ts';
import { VALUE_SETS } from './value-sets.ts';

const PEER_NAME = 'weft-internal.storage.svc.cluster.local';
let helm, defaults, everything, external;

beforeAll(async () => {
  helm = await Helm.of(4);
  const sets = [{}, VALUE_SETS.everything, VALUE_SETS['GitOps with its own etcd and NATS']];
  [defaults, everything, external] = await Promise.all(sets.map((values) => helm.render(values)));
});

function podOf({ objects }, part) {
  const { spec } = objects.find(
    ({ kind, metadata }) => /^(Dep|State|Job|Pod$)/.test(kind) && metadata.name === `weft-${part}`,
  );
  return spec.template?.spec ?? spec;
}
const settings = (manifest, part) => settingsOf(podOf(manifest, part));
const argsOf = (manifest, part) => podOf(manifest, part).containers[0].args;
const certificate = (prefix, secret) => ({
  [`${prefix}_CA`]: `${secret}/ca.crt`,
  [`${prefix}_CERT`]: `${secret}/tls.crt`,
  [`${prefix}_KEY`]: `${secret}/tls.key`,
});

test('by default every part requires TLS, and the certificate names all that is called', () => {
  const own = { ...certificate('WEFT_TLS', 'weft-tls-1'), WEFT_TLS_MODE: 'require', WEFT_TLS_PEER_NAME: PEER_NAME };
  for (const part of ['control', 'mds', 'ds', 'resize']) expect(settings(defaults, part)).toMatchObject(own);
  for (const part of ['control', 'mds'])
    for (const prefix of ['WEFT_ETCD', 'WEFT_NATS'])
      expect(settings(defaults, part)).toMatchObject(certificate(prefix, 'weft-tls-1'));
  expect(argsOf(defaults, 'etcd')).toEqual(expect.arrayContaining(['--client-cert-auth', '--peer-client-cert-auth']));
  expect(argsOf(defaults, 'etcd').filter((arg) => arg.includes('http:'))).toEqual([
    '--listen-metrics-urls=http://0.0.0.0:2381',
  ]);
  expect(defaults.get('ConfigMap', 'weft-nats').data['nats.conf']).toContain('verify_and_map: true');

  const made = new X509Certificate(atob(defaults.get('Secret', 'weft-tls-1').data['tls.crt']));
  const { WEFT_ETCD, WEFT_NATS } = settings(defaults, 'control');
  const hosts = [...WEFT_ETCD.split(','), WEFT_NATS].map((url) => new URL(url).hostname);
  for (const name of [PEER_NAME, ...hosts]) expect(made.checkHost(name)).toBe(name);
  expect(everything.get('Certificate', 'weft-tls').spec).toMatchObject({
    issuerRef: { name: 'ca', kind: 'ClusterIssuer' },
    dnsNames: made.subjectAltName.replaceAll('DNS:', '').split(', '),
    usages: expect.arrayContaining(['server auth', 'client auth']),
  });
});

test('the first step to TLS calls nobody with it, and its hook needs no certificate', async () => {
  const allowing = await helm.render({ tls: { mode: 'allow' } });
  expect(settings(allowing, 'control')).toMatchObject({
    WEFT_TLS_MODE: 'allow',
    WEFT_ETCD: expect.stringMatching(/^http:/),
  });
  expect(Object.keys(settings(allowing, 'control')).filter((name) => /(ETCD|NATS)_CA/.test(name))).toEqual([]);
  expect(settings(allowing, 'resize')).not.toHaveProperty('WEFT_TLS_CERT');
  expect(argsOf(allowing, 'etcd')).toContain('--listen-peer-urls=http://0.0.0.0:2380,https://0.0.0.0:2480');
});

test('an external etcd and NATS get their own logins, and never the cluster’s certificate', () => {
  for (const part of ['control', 'mds']) {
    expect(settings(external, part)).toMatchObject({
      ...certificate('WEFT_TLS', '456'),
      WEFT_TLS_CA: 'roots/ca.crt',
      ...certificate('WEFT_ETCD', 'b'),
      WEFT_ETCD_CA: 'a/ca.crt',
      WEFT_ETCD_USER: 'weft',
      WEFT_ETCD_PASSWORD_FILE: 'c/password',
      WEFT_NATS_CA: 'd/ca.crt',
      WEFT_NATS_USER: 'feed',
      WEFT_NATS_PASSWORD_FILE: 'e/password',
    });
    expect(settings(external, part)).not.toHaveProperty('WEFT_NATS_CERT');
  }
});

test.each(['mds', 'ds'])('the %s gets Kerberos, TLS for clients and the limits', (part) => {
  expect(settings(everything, part)).toMatchObject({
    WEFT_KEYTAB: 'keytab/krb5.keytab',
    WEFT_ID_MAP: 'weft-kerberos/id-map.yaml',
    KRB5_CONFIG: 'weft-kerberos/krb5.conf',
    WEFT_NFS_TLS_CERT: 'nfs/tls.crt',
    WEFT_NFS_TLS_KEY: 'nfs/tls.key',
    WEFT_NFS_TLS_CLIENT_CA: 'clients/ca.crt',
    WEFT_MAX_STATEIDS: '2000000',
    WEFT_MAX_NLM_LOCKS: '5',
    WEFT_MAX_REPLY_CACHE_BYTES: '2Gi',
  });
});

test('the id map keeps large numbers as they are', () => {
  expect(everything.get('ConfigMap', 'weft-kerberos').data).toEqual({
    'krb5.conf': VALUE_SETS.everything.kerberos.config,
    'id-map.yaml': 'groups:\n  staff: 3000000\nusers:\n  alice:\n    gid: staff\n    uid: 4294967294\n',
  });
});

test('the hook’s command reads the exports as they were given', async () => {
  const file = join(await temporaryFolder(), 'exports.yaml');
  const { data } = everything.get('ConfigMap', 'weft-exports');
  expect(everything.get('ConfigMap', 'weft-check').data).toEqual(data);
  await writeFile(file, data['exports.yaml']);
  const args = argsOf(everything, 'check').map((arg) => (arg.endsWith('exports.yaml') ? file : arg));
  expect(JSON.parse((await runWeft([...args, '--json'])).stdout).exports).toMatchObject([
    { path: '/', rules: [{ access: 'read-write', squash: 'none', security: ['krb5i', 'sys'], anyPort: true }] },
    {
      create: { uid: 1_000_680_000, mode: 0o750 },
      rules: [{ access: 'read-only', security: ['krb5p'], tls: 'mutual', anonymousUid: 1e6 }],
    },
  ]);
});

test('the first exports restart no server, and an empty list exports nothing', async () => {
  const listed = await helm.render({ exports: [{ path: '/a', rules: [] }] });
  for (const part of ['control', 'mds', 'ds']) expect(podOf(listed, part)).toEqual(podOf(defaults, part));
  expect(external.get('ConfigMap', 'weft-exports').data['exports.yaml']).toContain('exports: []');
});

test('helm test writes in the root only as the exports let it', () => {
  expect([defaults, everything, external].map((each) => argsOf(each, 'test')[0])).toEqual(['probe', 'probe', 'status']);
  expect(settings(defaults, 'test')).not.toHaveProperty('WEFT_SERVER_CA');
  expect(settings(everything, 'test')).toMatchObject({ WEFT_SERVER_CA: 'nfs/ca.crt' });
});

test('the schema has every limit that the servers have', async () => {
  const help = (await Promise.all(['mds', 'ds'].map((role) => runWeft([role, '--help'])))).map(({ stdout }) => stdout);
  const flags = new Set(help.flatMap((text) => text.split('Limits:')[1].match(/(?<=^ {2}--)max-[-a-z]+/gm)));
  const { limits } = JSON.parse(readFileSync(join(CHART, 'values.schema.json'), 'utf8')).properties;
  const inSchema = Object.keys(limits.properties).map((name) => name.replace(/[A-Z]/g, (c) => `-${c.toLowerCase()}`));
  expect(inSchema.sort()).toEqual([...flags].sort());
});
