import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { REPOSITORY } from '../../support/cluster.ts';
import { CHART, HELM_VERSIONS, Helm } from '../../support/kubernetes/helm.ts';

const OUTSIDE = 'external.enabled=true,external.mds.address=192.0.2.1';
const RULE = 'exports[0].path=/a,exports[0].rules[0].clients={10.0.0.0/8},exports[0].rules[0]';

/** What is set, and what the message must name. */
const MISTAKES = [
  ['dss.replicas=4', 'dss'],
  ['ds.replica=4', 'replica'],
  ['ds.persistence.storageClassName=fast', 'storageClassName'],
  ['mds.resources.limits.memroy=1Gi', 'memroy'],
  ['networkPolicy.nfsFrom[0].ipblock.cidr=10.0.0.0/8', 'ipblock'],
  ['ds.replicas=three', 'ds.replicas'],
  ['ds.persistence.size=100GB', 'ds.persistence.size'],
  ['export.allow={10.1/16}', 'export.allow'],
  ['etcd.replicas=2', 'etcd.replicas'],
  ['storageClass.mountPermissions=777', 'storageClass.mountPermissions'],
  ['storageClass.mountPermissions=0770', 'storageClass.mountPermissions', 'root'],
  ['storageClass.mountOptions={nfsvers=3}', 'storageClass.mountOptions', '4.1'],
  ['storageClass.subDir=shared', 'storageClass.subDir', 'pv.metadata.name'],
  ['ds.replicas=1', 'ds.replicas', 'data.copies'],
  ['ds.replicas=2,data.copies=3', 'ds.replicas', 'data.copies'],
  ['ds.replicas=61', 'ds.replicas', 'data.slots'],
  ['restore.mds=2', 'restore.mds', 'mds.replicas'],
  ['etcd.enabled=false', 'etcd.enabled', 'etcd.externalUrls'],
  ['etcd.externalUrls={http://etcd:2379}', 'etcd.enabled', 'etcd.externalUrls'],
  ['nats.externalUrl=nats://nats', 'nats.enabled', 'nats.externalUrl'],
  ['nats.existingSecret=a', 'nats.enabled', 'nats.existingSecret'],
  ['nats.enabled=false,nats.externalUrl=nats://nats,nats.existingSecret=a', 'nats.externalUrl', 'nats.existingSecret'],
  ['storageClass.enabled=true,export.squash=root', 'export.squash', 'storageClass.enabled'],
  ['storageClass.default=true', 'storageClass.default', 'storageClass.enabled'],
  ['storageClass.enabled=true,storageClass.default=true', 'storageClass.default', 'mds.persistence.storageClass'],
  ['storageClass.enabled=true,ds.persistence.storageClass=weft', 'ds.persistence.storageClass', 'storageClass.name'],
  ['external.enabled=true', 'external.enabled', 'external.mds.address'],
  [OUTSIDE, 'ds.replicas', 'external.ds'],
  [`${OUTSIDE},external.ds[0].address=192.0.2.1,ds.replicas=1,data.copies=1`, 'external.ds', '192.0.2.1 twice'],
  ['external.type=ExternalIP,external.sourceRanges={10.0.0.0/8}', 'external.type', 'external.sourceRanges'],
  ['networkPolicy.enabled=false,networkPolicy.nfsFrom[0].ipBlock.cidr=10.0.0.0/8', 'networkPolicy.enabled', 'nfsFrom'],
  [`${RULE}.acess=none`, 'acess'],
  [`${RULE}.access=none,exports[0].create.mode=750`, 'create.mode'],
  [`${RULE}.security={krb5}`, 'krb5', 'kerberos.existingSecret'],
  [`${RULE}.tls=required`, 'tls: required', 'nfsTls.existingSecret'],
  [`${RULE}.tls=mutual,nfsTls.existingSecret=a`, 'tls: mutual', 'nfsTls.clientCaSecret'],
  [`${RULE}.access=read-write,storageClass.enabled=true,storageClass.share=/ab`, 'storageClass.share'],
  ['limits.maxClient=1,tls.mod=none,kerberos.idMap.user.a.uid=1', 'maxClient', 'mod', 'user'],
  ['kerberos.idMap.domain=example.com', 'kerberos.idMap', 'kerberos.existingSecret'],
  ['tls.existingSecret=a,tls.issuer.name=b', 'tls.existingSecret', 'tls.issuer'],
  ['nfsTls.clientCaSecret=a', 'nfsTls.clientCaSecret', 'nfsTls.existingSecret'],
  ['nfsTls.existingSecret=a,nfsTls.clientCaSecret=weft-tls-1', 'nfsTls.clientCaSecret', 'own authority'],
  ['etcd.login.caSecret=a', 'etcd.login', 'etcd.enabled'],
  ['etcd.enabled=false,etcd.externalUrls={http://etcd},etcd.login.caSecret=a', 'etcd.externalUrls', 'https:'],
  ['nats.enabled=false,nats.login.user=a', 'nats.login.user', 'nats.login.passwordSecret'],
];

describe.each(HELM_VERSIONS)('Helm %d', (version) => {
  test.each(MISTAKES)('refuses %s', async (setting, ...names) => {
    const { code, stderr } = await (await Helm.of(version)).run(['template', 'weft', CHART, '--set', setting]);
    expect(code).toBe(1);
    // Helm 4 writes a path with slashes.
    for (const name of names) expect(stderr.replaceAll('/', '.')).toContain(name);
  });

  test('refuses a release whose name no Service can have', async () => {
    const { stderr } = await (await Helm.of(version)).run(['template', '1.weft', CHART]);
    expect(stderr).toContain('set fullnameOverride');
  });
});

test('the manual explains every value', () => {
  const manual = readFileSync(join(REPOSITORY, 'docs/chart-values.md'), 'utf8');
  const isExplained = (path) =>
    manual.includes(`\`${path}\``) ||
    manual.includes(`\`${path.replace(/^(control|mds|ds|etcd|nats|jobs)\./, 'PART.')}\``);
  const unexplained = (value, path) => {
    if (isExplained(path)) return [];
    const isGroup = value.constructor === Object && Object.keys(value).length > 0;
    return isGroup ? Object.entries(value).flatMap(([key, each]) => unexplained(each, `${path}.${key}`)) : [path];
  };
  const defaults = parse(readFileSync(join(CHART, 'values.yaml'), 'utf8'));
  const groups = Object.entries(defaults).flatMap(([key, value]) =>
    value.constructor === Object
      ? Object.entries(value).map(([name, each]) => [`${key}.${name}`, each])
      : [[key, value]],
  );
  expect(groups.flatMap(([path, value]) => unexplained(value, path))).toEqual([]);
});
