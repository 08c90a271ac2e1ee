/** Runs once, before the tests. It makes the images under the names that the chart's default values have for them. */
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parse } from 'yaml';
import { CHART } from '../../support/kubernetes/helm.ts';
import { Podman } from '../../support/kubernetes/podman.ts';
import { Scope } from '../../support/scope.ts';

export default async function buildImages(project) {
  const read = async (file) => parse(await readFile(join(CHART, file), 'utf8'));
  const [{ appVersion }, values] = [await read('Chart.yaml'), await read('values.yaml')];
  const [weft, etcd, nats] = [values, values.etcd, values.nats].map(
    ({ image }) => `${image.repository}:${image.tag || appVersion}`,
  );
  const folder = await mkdtemp(join(tmpdir(), 'weft-images-'));
  const archive = join(folder, 'images.tar');
  await Scope.around(async () => {
    const podman = await Podman.start();
    await podman.buildWeft(weft);
    await podman.importPrograms(etcd, ['etcd', 'etcdctl']);
    await podman.importPrograms(nats, ['nats-server', 'busybox']);
    await podman.output('save', '--multi-image-archive', `--output=${archive}`, weft, etcd, nats);
  });
  project.provide('images', { archive, weft });
  return () => rm(folder, { recursive: true });
}
