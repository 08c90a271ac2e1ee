import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { CHART } from '../../support/kubernetes/helm.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';
import { EXAMPLES } from '../helm/value-sets.ts';
import { bootClients } from './clients.ts';
import { Release } from './release.ts';

let release;

beforeAll(async () => {
  release = await Release.prepare();
});
afterAll(() => release?.kubernetes.halt());

test('a client that reaches only the load balancer’s addresses uses pNFS, also with a server added later', async () => {
  const { first } = await bootClients('198.51.100.0/24');
  const notes = await release.install(join(CHART, 'values-one-node.yaml'), join(EXAMPLES, 'external-clients.yaml'));
  await release.healthy();
  expect(notes).toContain('mount -t nfs 198.51.100.10:/ /mnt');
  const mount = await first('198.51.100.10:/');
  await expectParallelIo(release, mount, 16 * MiB);

  await release.change({ ds: { replicas: 3 } });
  expect((await release.status()).dataServers).toMatchObject([20, 21, 22].map((n) => ({ host: `198.51.100.${n}` })));
  await expectParallelIo(release, mount, 36 * MiB);
});
