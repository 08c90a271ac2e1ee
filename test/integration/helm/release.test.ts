import { X509Certificate } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { serveApi } from '../../support/kubernetes/api-server.ts';
import { CHART, HELM_VERSIONS, Helm } from '../../support/kubernetes/helm.ts';
import { Store } from '../../support/kubernetes/store.ts';

describe.each(HELM_VERSIONS)('Helm %d, against an API with no nodes', (version) => {
  async function install(values = {}) {
    const store = new Store();
    const helm = await Helm.of(version, await serveApi(store));
    const notes = await helm.output(['install', 'weft', CHART], values);
    // Helm 3 replaces objects with --force. Otherwise it sends patches that this API cannot apply.
    const flags = ['--no-hooks', ...(version === 3 ? ['--force'] : [])];
    const upgrade = (changed) => helm.run(['upgrade', 'weft', CHART, ...flags], changed);
    const key = () => Buffer.from(store.get('Secret', 'weft-key').data['cluster.key'], 'base64').toString();
    const secrets = () => ['weft-ca', 'weft-tls-1', 'weft-status-token'].map((name) => store.get('Secret', name).data);
    return { store, helm, notes, upgrade, key, secrets };
  }

  test('secrets are made once and survive an upgrade; the key and the authority an uninstall too', async () => {
    const { store, helm, upgrade, key, secrets } = await install();
    const [first, made] = [key(), secrets()];
    expect(first).toMatch(/^\w{48}$/);
    expect((await install()).key()).not.toBe(first);

    expect(await upgrade({ ds: { replicas: 4 } })).toMatchObject({ code: 0 });
    expect(store.get('StatefulSet', 'weft-ds').spec.replicas).toBe(4);
    expect(key()).toBe(first);
    expect(secrets()).toEqual(made);

    expect(await upgrade({ tls: { generation: 2 } })).toMatchObject({ code: 0 });
    const renewed = store.get('Secret', 'weft-tls-2').data;
    const [ca, certificate] = [made[0], renewed].map((data) => new X509Certificate(atob(data['tls.crt'])));
    expect(renewed['tls.key']).not.toBe(made[1]['tls.key']);
    expect(certificate.verify(ca.publicKey)).toBe(true);

    await helm.output(['uninstall', 'weft']);
    expect(store.list('StatefulSet')).toEqual([]);
    await helm.output(['install', 'weft', CHART]);
    expect(key()).toBe(first);
    expect(secrets()[0]).toEqual(made[0]);

    store.delete('Secret', 'weft-ca');
    expect((await upgrade({})).stderr).toContain('would not trust a new authority');
  });

  test('an installation from before TLS stays without it, and moves by finished steps', async () => {
    const { store, upgrade } = await install({ tls: { mode: 'none' } });
    const { 'tls.mode': _, ...data } = store.get('ConfigMap', 'weft').data;
    store.put({ ...store.get('ConfigMap', 'weft'), data });
    const mode = () => store.get('ConfigMap', 'weft').data['tls.mode'];

    expect((await upgrade({ logLevel: 'warn' })).stdout).toContain('upgrade with tls.mode=allow');
    expect(mode()).toBe('none');
    expect((await upgrade({ tls: { mode: 'prefer' } })).stderr).toContain('tls.mode is none in the installed cluster');
    await upgrade({ tls: { mode: 'allow' } });
    expect(mode()).toBe('allow');

    store.put({ ...store.get('StatefulSet', 'weft-ds'), status: { currentRevision: 'a', updateRevision: 'b' } });
    expect((await upgrade({ tls: { mode: 'prefer' } })).stderr).toContain('rollout status statefulset/weft-ds');
  });

  test('volumes that were left without TLS are not taken for a new installation', async () => {
    const store = new Store();
    store.put({ apiVersion: 'v1', kind: 'PersistentVolumeClaim', metadata: { name: 'data-weft-etcd-0' } });
    const helm = await Helm.of(version, await serveApi(store));
    expect((await helm.run(['install', 'weft', CHART])).stderr).toContain('set tls.mode to what it had');
  });

  test('an upgrade cannot change what is fixed at the installation', async () => {
    const { upgrade } = await install({ exports: [] });
    expect((await upgrade({ logLevel: 'warn' })).stderr).toContain('without them all of it would be open');
    expect((await upgrade({ data: { slots: 120 } })).stderr).toContain('data.slots is 60 in the installed cluster');
    expect((await upgrade({ data: { stripeUnit: '1M' } })).stderr).toContain('data.stripeUnit is 4M');
    expect((await upgrade({ etcd: { replicas: 5 } })).stderr).toContain('etcd.replicas is 3');
  });

  test('the notes give the next steps for the values', async () => {
    const { notes: plain, secrets } = await install();
    expect(plain).toContain("get secret weft-status-token --output 'jsonpath={.data.token}' | base64 --decode");
    expect(plain).not.toContain(atob(secrets()[2].token));
    expect(plain).toContain('kubectl --namespace storage exec deploy/weft-control -- weft status');
    expect(plain).toContain("get service weft --output 'jsonpath={.spec.clusterIP}'):/ /mnt");
    expect(plain).toContain('Set networkPolicy.nfsFrom');

    const nfsFrom = [{ ipBlock: { cidr: '192.0.2.0/24' } }];
    const { notes } = await install({ storageClass: { enabled: true, name: 'shared' }, networkPolicy: { nfsFrom } });
    expect(notes).toContain('storageClassName: shared');
    expect(notes).not.toContain('WARNING');
  });
});
