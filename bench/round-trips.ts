import { bridgeAddress } from '../test/support/addresses.ts';
import { Guest } from '../test/support/guest.ts';
import type { Options } from './options.ts';
import { markdownTable, type Report } from './report.ts';
import { GANESHA_PORT, startGanesha, startWeft } from './servers.ts';

const KERNEL = '6.12';
const FILES = 320;
/** A call that is made for fewer files than this is counted, but not named. */
const NAMED_SHARE = 0.2;

const MAKE_ARCHIVE = `
  os.chdir(sh('mktemp -d'))
  for n in range(${FILES}):
    os.makedirs(f'tree/{n // 40}', exist_ok=True); write(f'tree/{n // 40}/{n}', noise((1 + n % 16) * 4096, n))
  sh('tar cf /tmp/tree.tar tree')`;

/** Git's own files are local, so only the tree is counted. An index as new as the files would make Git read them all. */
const GIT = 'git --git-dir=$GIT_FOLDER --work-tree=tree';
const STEPS = [
  { command: 'tar x', script: 'tar xf /tmp/tree.tar' },
  { command: 'ls -l', script: 'ls -lR tree > /dev/null' },
  { command: 'cat, five times', script: 'for _ in 1 2 3 4 5; do cat tree/*/* > /dev/null; done' },
  { command: 'git status', prepare: `${GIT} init -q && ${GIT} add .`, script: `${GIT} status -s > /dev/null` },
  { command: 'rm -r', script: 'rm -r tree' },
];

/** It also makes the client return its delegations. */
const EMPTY_CACHES = 'sync; echo 3 > /proc/sys/vm/drop_caches';

/** Calls for each file, by operation. */
type Calls = Record<string, number>;

/** Each command starts with the client's caches of names and inodes empty, and what it leaves to be returned counts too. */
export async function countRoundTrips(options: Options): Promise<Report> {
  const guest = await Guest.boot(KERNEL);
  await (await guest.process()).py(MAKE_ARCHIVE);
  const { cluster } = await startWeft(options, { host: await bridgeAddress() });
  const withoutDelegations = { ...options, weftFlags: [...options.weftFlags, '--delegations', 'none'] };
  const plain = await startWeft(withoutDelegations, { host: await bridgeAddress() });
  const host = await bridgeAddress();
  await startGanesha(options, { host });
  const mounts = {
    weft: await guest.mount(cluster),
    undelegated: await guest.mount(plain.cluster),
    ganesha: await guest.mount({ export: `${host}:/export` }, `port=${GANESHA_PORT}`),
  };

  const figures: Record<string, Record<string, Calls>> = {};
  for (const [server, mount] of Object.entries(mounts)) {
    const app = await mount.process();
    const run = (script: string) => app.sh(`GIT_FOLDER=/tmp/${server}.git; ${script}`);
    for (const { command, prepare = '', script } of STEPS) {
      await run(`${prepare}\n${EMPTY_CACHES}`);
      const calls = Object.entries(await mount.callsDuring(() => run(`${script}; ${EMPTY_CACHES}`))).filter(
        ([, count]) => count > 0,
      );
      const perFile = Object.fromEntries(calls.map(([name, count]) => [name, count / FILES]));
      figures[command] = { ...figures[command], [server]: perFile };
    }
  }

  const total = (calls: Calls = {}) => Object.values(calls).reduce((sum, count) => sum + count, 0);
  const named = (calls: Calls = {}) =>
    Object.entries(calls).flatMap(([name, count]) => (count >= NAMED_SHARE ? [`${name} ${count.toFixed(1)}`] : []));
  const rows = Object.entries(figures).map(([command, { weft, undelegated, ganesha }]) => [
    `\`${command}\``,
    ...[weft, undelegated, ganesha].map((calls) => total(calls).toFixed(2)),
    ...[weft, ganesha].map((calls) => named(calls).join(', ')),
  ]);
  return {
    figures,
    tables: [markdownTable(['Calls a file', 'Weft', 'No delegations', 'Ganesha', "Weft's", "Ganesha's"], rows)],
  };
}
