import { existsSync } from 'node:fs';
import { cp, readdir, readFile, rm } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { bridgeAddress, canConnect, requireTestnet } from '../../support/addresses.ts';
import { REPOSITORY, startUp } from '../../support/cluster.ts';
import { Guest } from '../../support/guest.ts';
import { output, TestProcess } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { expectParallelIo, MiB } from '../../support/traffic.ts';

/** `npm test` puts this checkout's tools on the path, where they would hide a missing one. */
const env = {
  PATH: process.env.PATH.split(delimiter)
    .filter((folder) => !folder.includes('node_modules/.bin'))
    .join(delimiter),
};

/** Only npm leaves the private network, to reach its registry. */
const npm = (args, cwd) => output(['nsenter', `--net=${requireTestnet()}`, 'npm', ...args], { cwd, env });

/** A new repository with the files of this checkout, committed or not, and nothing installed or built. */
async function freshClone() {
  const clone = await temporaryFolder();
  const listed = await output(['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: REPOSITORY,
  });
  for (const file of listed.split('\0').filter((name) => name && existsSync(join(REPOSITORY, name)))) {
    await cp(join(REPOSITORY, file), join(clone, file));
  }
  const git = (...args) =>
    output(['git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], { cwd: clone });
  await git('init', '-q');
  await git('add', '.');
  await git('commit', '-q', '--no-gpg-sign', '--no-verify', '-m', 'Snapshot');
  return clone;
}

let guest;
beforeAll(async () => {
  guest = await Guest.boot('6.12');
});

/** Runs the mount command that `weft up` printed, on a mount point of the test's own. */
function mountAsPrinted(stdout) {
  const [, command] = /(mount -t nfs .*) \S+$/m.exec(stdout);
  return guest.mountWith(command);
}

/** Installs `spec` globally under a new prefix, takes `source` away, and mounts what the installed command serves. */
async function expectInstallToServe(spec, source) {
  const prefix = await temporaryFolder();
  await npm(['install', '--global', '--prefix', prefix, spec], prefix);
  await rm(source, { recursive: true });

  const cluster = await startUp({ host: await bridgeAddress(), weft: [join(prefix, 'bin/weft')] });
  await expectParallelIo(cluster, await mountAsPrinted(cluster.process('up').stdout), 24 * MiB);
  expect(await cluster.json('status')).toMatchObject({ health: 'ok' });
  expect(await cluster.stop()).toMatchObject([{ code: 0 }]);
  return join(prefix, 'lib/node_modules/weft');
}

test('installed from `npm pack`, weft up serves a mount', async () => {
  const clone = await freshClone();
  const [{ filename }] = JSON.parse(await npm(['pack', '--json'], clone));
  const installed = await expectInstallToServe(join(clone, filename), clone);
  expect(await readdir(installed)).toEqual(expect.arrayContaining(['LICENSE', 'dist', 'docs', 'proto']));
});

test('installed from a git URL, weft up serves a mount', async () => {
  const clone = await freshClone();
  await expectInstallToServe(`git+file://${clone}`, clone);
});

test('in a fresh clone, `npm start` installs, builds and serves, and passes on flags and signals', async () => {
  const clone = await freshClone();
  // The server must be in the private network, so its npm gets the packages from a cache that is filled first.
  await npm(['ci', '--ignore-scripts'], clone);
  await rm(join(clone, 'node_modules'), { recursive: true });

  const host = await bridgeAddress();
  const command = ['npm', 'start', '--offline', '--', '--host', host, '--data-servers', '2'];
  const start = TestProcess.serve('npm start', command, { cwd: clone, env });
  await start.until(() => /mount -t nfs.*\n/.test(start.stdout), 300_000);
  const app = await (await mountAsPrinted(start.stdout)).process();
  expect(await app.sh('echo hello > file && cat file')).toBe('hello');

  const listening = () => Promise.all([2049, 2050, 2051, 2052].map((port) => canConnect(host, port)));
  expect(await listening()).toEqual([true, true, true, false]);
  expect((await start.stop()).code).toBe(0);
  expect(await listening()).toEqual([false, false, false, false]);
  expect(await output(['git', 'status', '--porcelain'], { cwd: clone })).toBe('');
});

test('the lock file names no registry', async () => {
  const { packages } = JSON.parse(await readFile(join(REPOSITORY, 'package-lock.json'), 'utf8'));
  expect(Object.values(packages).filter(({ resolved }) => resolved?.includes('://'))).toEqual([]);
});
