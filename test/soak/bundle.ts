import { mkdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { build, type Plugin } from 'esbuild';
import { REPOSITORY } from '../support/cluster.ts';
import { temporaryFolder } from '../support/scope.ts';
import type { Mutation } from './mutations.ts';

const inRepository = (path: string): string => join(REPOSITORY, path);

/** Bundles Weft with failpoints that can be armed, for the current scope alone. Resolves to the file. */
export async function bundleForSoak(mutation?: Mutation): Promise<string> {
  const { dependencies } = JSON.parse(await readFile(inRepository('package.json'), 'utf8'));
  // Inside the checkout, where it finds the packages that are left out of it.
  const parent = inRepository('test/soak/dist');
  await mkdir(parent, { recursive: true });
  const outfile = join(await temporaryFolder(parent), 'weft.cjs');
  const armed = await readFile(inRepository('test/soak/armed-failpoint.ts'), 'utf8');
  await build({
    entryPoints: [inRepository('cli/src/main.ts')],
    outfile,
    bundle: true,
    platform: 'node',
    external: Object.keys(dependencies),
    logLevel: 'silent',
    plugins: [
      rewriting('packages/runtime/src/failpoint.ts', () => armed),
      ...(mutation ? [rewriting(mutation.file, (source) => mutated(source, mutation))] : []),
    ],
  });
  return outfile;
}

function mutated(source: string, { file, find, replace }: Mutation): string {
  const parts = source.split(find);
  if (parts.length !== 2) throw new Error(`${file} has '${find}' ${parts.length - 1} times; update mutations.ts`);
  return parts.join(replace);
}

/** The build fails unless the file is part of it. */
function rewriting(file: string, rewrite: (source: string) => string): Plugin {
  return {
    name: `rewrite ${file}`,
    setup({ onLoad, onEnd }) {
      let wasLoaded = false;
      onLoad({ filter: /\.ts$/ }, async ({ path }) => {
        if (path !== inRepository(file)) return undefined;
        wasLoaded = true;
        return { contents: rewrite(await readFile(path, 'utf8')), loader: 'ts' };
      });
      onEnd(() => (wasLoaded ? undefined : { errors: [{ text: `${file} is not part of the bundle` }] }));
    },
  };
}
