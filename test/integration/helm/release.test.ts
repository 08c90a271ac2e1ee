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
    return { store, helm, notes, upgrade, key };
  }

  test('the key is made once, and survives an upgrade and an uninstall', async () => {
    const { store, helm, upgrade, key } = await install();
    const first = key();
    expect(first).toMatch(/^\w{48}$/);
    expect((await install()).key()).not.toBe(first);

    expect(await upgrade({ ds: { replicas: 4 } })).toMatchObject({ code: 0 });
    expect(store.get('StatefulSet', 'weft-ds').spec.replicas).toBe(4);
    expect(key()).toBe(first);

    await helm.output(['uninstall', 'weft']);
    expect(store.list('StatefulSet')).toEqual([]);
    await helm.output(['install', 'weft', CHART]);
    expect(key()).toBe(first);
  });

  test('an upgrade cannot change what is fixed at the installation', async () => {
    const { upgrade } = await install();
    expect((await upgrade({ data: { slots: 120 } })).stderr).toContain('data.slots is 60 in the installed cluster');
    expect((await upgrade({ data: { stripeUnit: '1M' } })).stderr).toContain('data.stripeUnit is 4M');
    expect((await upgrade({ etcd: { replicas: 5 } })).stderr).toContain('etcd.replicas is 3');
  });

  test('the notes give the next steps for the values', async () => {
    const plain = (await install()).notes;
    expect(plain).toContain('kubectl --namespace storage exec deploy/weft-control -- weft status');
    expect(plain).toContain("get service weft --output 'jsonpath={.spec.clusterIP}'):/ /mnt");
    expect(plain).toContain('Set networkPolicy.nfsFrom');

    const nfsFrom = [{ ipBlock: { cidr: '192.0.2.0/24' } }];
    const { notes } = await install({ storageClass: { enabled: true, name: 'shared' }, networkPolicy: { nfsFrom } });
    expect(notes).toContain('storageClassName: shared');
    expect(notes).not.toContain('WARNING');
  });
});
