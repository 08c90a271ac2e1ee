import { beforeAll, expect, inject, test } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { runWeft } from '../../support/cluster.ts';
import { TestProcess } from '../../support/process.ts';
import { podmanWithImages } from './release.ts';

const CONFINED = ['--read-only', '--read-only-tmpfs=false', '--cap-drop=ALL', '--network=host', '--dns=none'];
const { weft: IMAGE } = inject('images');
let podman;

beforeAll(async () => {
  podman = await podmanWithImages();
});

test('it holds neither the sources nor the tools that built it, and its user cannot change it', async () => {
  const script = 'id -u; ls /opt/weft; ls /opt/weft/node_modules; find /opt/weft ! -user 0 -o -type f -perm -o+w';
  const lines = (await podman.output('run', ...CONFINED, '--entrypoint=sh', IMAGE, '-c', script)).split('\n');
  expect(lines.slice(0, 5)).toEqual(['65532', 'LICENSE', 'bin', 'dist', 'node_modules']);
  expect(lines).toContain('lmdb');
  expect(lines.filter((line) => /^(esbuild|typescript|vitest|@weft|\/.*)$/.test(line))).toEqual([]);
});

test('`weft up` serves from a volume, with no capability and a read-only root, and stops when asked', async () => {
  const host = await loopbackAddress();
  const container = ['run', '--name=up', ...CONFINED, '--volume=data:/var/lib/weft', IMAGE];
  const up = TestProcess.serve('up', [...podman.command, ...container, 'up', `--host=${host}`, '--slots=3']);
  await up.until(() => up.stdout.includes('mount -t nfs'), 120_000);
  expect(JSON.parse((await runWeft(['probe', host, '--json'])).stdout).dataServers).toHaveLength(3);

  await podman.output('stop', '--time=30', 'up');
  expect((await up.ended).code).toBe(0);
});
