// Builds dist/main.cjs, which holds all of Weft but the packages with native code, and dist/weft.cjs, which starts it.
import { execFileSync } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { build } from 'esbuild';

const { dependencies } = JSON.parse(await readFile('package.json', 'utf8'));
const common = { bundle: true, platform: 'node', target: 'node20', format: 'cjs', logLevel: 'warning' };

/** Bundled, etcd3 shares Weft's copy of gRPC. It still reads its .proto files from where npm installs it. */
const etcd3Protos = {
  name: 'the protos of etcd3',
  setup({ onLoad }) {
    onLoad({ filter: /etcd3\/lib\/connection-pool\.js$/ }, async ({ path }) => ({
      contents: `const __dirname = require('node:path').dirname(require.resolve('etcd3/lib/index.js'));
        ${await readFile(path, 'utf8')}`,
    }));
  },
};

/** Most commands have no use for these packages, so each is loaded when one of its exports is first read. */
const loadedOnUse = {
  name: 'packages that are loaded on use',
  setup({ onResolve, onLoad }) {
    const namespace = 'on-use';
    onResolve({ filter: /^(lmdb|nats)$/, namespace: 'file' }, ({ path, resolveDir }) => ({
      path,
      namespace,
      pluginData: resolveDir,
    }));
    onLoad({ filter: /./, namespace }, ({ path, pluginData: resolveDir }) => {
      const names = Object.keys(createRequire(`${resolveDir}/`)(path));
      const getters = names.map((name) => `get ${name}() { return require('${path}').${name}; }`);
      return { contents: `module.exports = { ${getters.join(',\n')} };`, resolveDir };
    });
  },
};

await build({
  ...common,
  entryPoints: ['cli/src/main.ts'],
  outfile: 'dist/main.cjs',
  external: [...Object.keys(dependencies).filter((name) => name !== 'etcd3'), 'etcd3/lib/index.js'],
  // A script from a code cache cannot call import().
  supported: { 'dynamic-import': false },
  legalComments: 'eof',
  plugins: [etcd3Protos, loadedOnUse],
});

await build({
  ...common,
  entryPoints: ['cli/src/launcher.ts'],
  outfile: 'dist/weft.cjs',
  banner: { js: '#!/usr/bin/env node' },
});

const contents = `require('./cli/src/code-cache.ts').writeCodeCache('dist/main.cjs')`;
const { outputFiles } = await build({ ...common, stdin: { contents, resolveDir: '.' }, write: false });
execFileSync(process.execPath, { input: outputFiles[0].text });
