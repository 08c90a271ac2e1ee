/** A small cluster that is given a keytab, a certificate for clients, and logins for an etcd and a NATS outside it. */
import { randomBytes, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { Authority } from '../../support/certificates.ts';
import { Kdc } from '../../support/kdc.ts';
import { CHART } from '../../support/kubernetes/helm.ts';
import { TestProcess } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { createWithLayout, mount } from '../protocol/clients.ts';
import { Release } from './release.ts';

const MOUNT_HOST = 'weft.storage.svc.cluster.local';
let release, kubernetes, kdc, authority;

const entriesOf = ({ cert, key, ca }) => ({
  'tls.crt': readFileSync(cert),
  'tls.key': readFileSync(key),
  'ca.crt': readFileSync(ca),
});

/** Resolves to the values for them. */
async function startEtcdAndNats() {
  const [host, password] = [await bridgeAddress(), randomUUID()];
  const { cert, key, ca } = authority.issue({ names: [host] });
  const url = `https://${host}:2379`;
  TestProcess.serve('etcd', [
    ...['env', '-i', '/usr/bin/etcd', `--data-dir=${await temporaryFolder()}`],
    ...[`--listen-client-urls=${url}`, `--advertise-client-urls=${url}`],
    ...[`--cert-file=${cert}`, `--key-file=${key}`, `--trusted-ca-file=${ca}`, '--client-cert-auth'],
  ]);
  TestProcess.serve('nats', [
    ...['/usr/sbin/nats-server', `--addr=${host}`, '--jetstream', `--store_dir=${await temporaryFolder()}`],
    ...['--tls', `--tlscert=${cert}`, `--tlskey=${key}`, '--user=weft', `--pass=${password}`],
  ]);
  release.putSecret('login', { ...entriesOf(authority.issue()), password });
  return {
    etcd: { enabled: false, externalUrls: [url], login: { caSecret: 'login', certificateSecret: 'login' } },
    nats: {
      enabled: false,
      externalUrl: `tls://${host}:4222`,
      login: { caSecret: 'login', user: 'weft', passwordSecret: 'login' },
    },
  };
}

beforeAll(async () => {
  release = await Release.prepare();
  ({ kubernetes } = release);
  [kdc, authority] = [await Kdc.start(), new Authority(await temporaryFolder())];
  release.putSecret('keytab', { 'krb5.keytab': readFileSync(kdc.keytab) });
  release.putSecret('nfs', entriesOf(authority.issue({ names: [MOUNT_HOST] })));
  const everywhere = { clients: ['0.0.0.0/0'], access: 'read-write', anyPort: true };
  await release.install(join(CHART, 'values-one-node.yaml'), await startEtcdAndNats(), {
    export: { allow: ['0.0.0.0/0'] },
    kerberos: { existingSecret: 'keytab', idMap: { users: { alice: { uid: 1_000_680_000, gid: 2001 } } } },
    nfsTls: { existingSecret: 'nfs' },
    exports: [
      {
        path: '/',
        rules: [
          { ...everywhere, security: ['krb5p'] },
          { ...everywhere, security: ['sys'], tls: 'required' },
        ],
      },
    ],
  });
  await release.healthy();
});
afterAll(() => kubernetes?.halt());

test('a principal is the user of the id map, at the mds and at the data servers, and the feed has its file', async () => {
  const alice = await mount({ host: release.clusterIp('weft'), port: 2049 }, { kerberos: kdc.as('alice', 'krb5p') });
  const file = await createWithLayout(alice, 'alices', { create: { mode: 0o600 } });
  await file.write(0n, randomBytes(file.layout.unitBytes + 1));
  await file.commit();
  await release.untilStatus(({ dataServers }) => dataServers.every(({ traffic }) => traffic.writtenBytes > 0));
  expect(await alice.attributes(file.filehandle, 'owner')).toMatchObject({ owner: '1000680000' });

  const events = () => kubernetes.output('weft-control', 'weft', 'events', '/alices', '--until-end');
  await kubernetes.until(async () => (await events()).includes('created'));
});

test('helm test uses TLS, and passes once the certificate names the data servers', async () => {
  const probe = () => kubernetes.helm.run(['test', 'weft', '--logs']);
  expect(await probe()).toMatchObject({ code: 1, stdout: expect.stringContaining('is not trusted') });

  const servers = ['weft-ds-0', 'weft-ds-1'];
  release.putSecret(
    'nfs',
    entriesOf(authority.issue({ names: [MOUNT_HOST, ...servers.map((name) => release.clusterIp(name))] })),
  );
  await kubernetes.until(() =>
    servers.every((name) => kubernetes.pod(name).log.includes('a changed file is in force')),
  );
  expect(await probe()).toMatchObject({ code: 0, stdout: expect.stringContaining('read it back') });
});

test('the generated certificate is renewed, and helm test asks control when it may not write', async () => {
  await release.change({ tls: { generation: 2 }, exports: [] });
  expect(kubernetes.store.get('Secret', 'weft-tls-1')).toBeUndefined();
  expect(await kubernetes.helm.output(['test', 'weft', '--logs'])).toMatch(/Cluster \w+: ok/);
});
