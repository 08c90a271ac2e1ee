import { ROOT_ID } from '@weft/cluster';
import { expect, test, vi } from 'vitest';
import { newJournal, ROOT } from '../../test/fixtures.ts';
import { Namespace } from '../namespace/namespace.ts';
import { pathOf } from '../namespace/paths.ts';
import { entries, inodes, names } from '../store/schema.ts';
import { checkNamespace } from './namespace-check.ts';

/** /a/b/file, also linked as /link, and a removed file that is still open. */
async function newTree() {
  const { store, replica } = await (await newJournal()).openStore();
  const namespace = new Namespace(store, {
    slots: 1,
    isDiskFull: () => false,
    isInUse: () => true,
    isReferral: () => false,
    onCut() {},
  });
  const create = (directory, name, kind) => namespace.create(ROOT, { directory, name }, { kind }, {}).file;
  const a = create(ROOT_ID, 'a', 'directory');
  const b = create(a, 'b', 'directory');
  const file = create(b, 'file', 'file');
  namespace.link(ROOT, file, { directory: ROOT_ID, name: 'link' });
  create(a, 'open', 'file');
  namespace.remove(ROOT, { directory: a, name: 'open' });
  await store.durable();
  await vi.waitUntil(() => replica.applied === store.durableIndex, { timeout: 20_000 });
  return { replica, a, b, file };
}

async function findingsOf(view) {
  const found = [];
  for await (const { file, detail } of checkNamespace(view)) found.push(`${pathOf(view, file) ?? file}: ${detail}`);
  return found;
}

test.each([
  ['nothing', () => [], []],
  [
    'a lost name',
    ({ b }) => [names.keyOf({ directory: b, name: 'file' })],
    ["/a/b: it lists 'file', which cannot be looked up"],
  ],
  [
    'a lost entry',
    ({ b }) => [entries.keyOf({ directory: b, cookie: 3 })],
    [
      '/a/b: it has 0 names in it, and counts 1',
      '4: it has 1 links, and counts 2',
      "/a/b: its name 'file' is not in its listing",
    ],
  ],
  [
    'a lost inode',
    ({ file }) => [inodes.keyOf(file)],
    [
      "/: its name 'link' leads to no file",
      "/a/b: its name 'file' leads to no file",
      '/: the file system has 4 files, and counts 5',
    ],
  ],
  [
    'a garbled inode',
    ({ file }) => [inodes.keyOf(file), 'junk'],
    expect.arrayContaining([expect.stringMatching(/^4: a record cannot be read/)]),
  ],
])('the check finds %s, and a frozen view does not show it', async (_, damage, expected) => {
  const tree = await newTree();
  const { replica } = tree;
  const [key = 'unused', value] = damage(tree);
  await replica.frozen(async (view) => {
    await replica.apply(replica.applied, new Map([[key, value]]));
    expect(await findingsOf(view)).toEqual([]);
  });
  expect(await findingsOf(replica.view)).toEqual(expected);
});
