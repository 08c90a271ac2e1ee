/** A cluster that was installed without TLS moves to it, as docs/kubernetes-security.md says. */
import { afterAll, beforeAll, expect, test } from 'vitest';
import { canConnect } from '../../support/addresses.ts';
import { Release } from './release.ts';

let release, kubernetes, clusterId;

beforeAll(async () => {
  release = await Release.prepare();
  ({ kubernetes } = release);
  await release.install({ tls: { mode: 'none' }, control: { replicas: 1 }, ds: { replicas: 2 } });
  await release.healthy();
  ({ clusterId } = await release.status());
});
afterAll(() => kubernetes?.halt());

test.each([
  ['allow', 'http', true],
  ['prefer', 'https', true],
  ['require', 'https', false],
  ['prefer', 'https', true],
  ['allow', 'http', true],
])('the step to %s rolls through, and leaves etcd’s members on %s', async (mode, scheme, takesPlain) => {
  await release.change({ tls: { mode } });
  expect(await release.status()).toMatchObject({ clusterId, metadataCopies: 2 });
  const list = await kubernetes.output('weft-etcd-0', 'etcdctl', 'member', 'list', '--write-out=json');
  expect(JSON.parse(list).members.map(({ peerURLs }) => peerURLs[0].split(':')[0])).toEqual(Array(3).fill(scheme));
  expect(await canConnect(kubernetes.store.get('Pod', 'weft-etcd-0').status.podIP, 2379)).toBe(takesPlain);
  expect(await kubernetes.helm.output(['test', 'weft', '--logs'])).toContain('read it back');
  await kubernetes.output('weft-control', 'weft', 'events', '--stream=cluster', '--until-end');
});
