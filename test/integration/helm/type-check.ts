import { symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { REPOSITORY } from '../../support/cluster.ts';
import { run } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';

function moduleOf({ apiVersion, kind }) {
  const models = apiVersion.startsWith('monitoring.') ? '@kubernetes-models/prometheus-operator' : 'kubernetes-models';
  return `${models}/${apiVersion}/${kind}`;
}

/**
 * Resolves to what the compiler has against the objects as literals of the Kubernetes types. The schemas that come
 * with those types accept unknown fields, and the compiler does not.
 */
export async function typeErrors(objectsByTitle) {
  const folder = await temporaryFolder();
  await symlink(join(REPOSITORY, 'node_modules'), join(folder, 'node_modules'));
  for (const [title, objects] of Object.entries(objectsByTitle)) {
    const checks = objects.map(
      (object) => `(${JSON.stringify(object, null, 1)}) satisfies import('${moduleOf(object)}').I${object.kind};`,
    );
    await writeFile(join(folder, `${title}.ts`), checks.join('\n'));
  }
  const compilerOptions = { strict: true, noEmit: true, skipLibCheck: true, module: 'preserve', types: [] };
  await writeFile(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  const { code, stdout, stderr } = await run([join(REPOSITORY, 'node_modules/.bin/tsc')], { cwd: folder });
  return code === 0 ? '' : `tsc ended with ${code}\n${stdout}${stderr}`;
}
