import { ROOT_ID } from '@weft/cluster';
import { decode } from '@weft/xdr';
import { describe, expect, test, vi } from 'vitest';
import { fc, range, statusOf } from '../../../../test/unit/fixtures.ts';
import { MEMBER, newJournal, OWNER, ROOT, STRANGER } from '../../test/fixtures.ts';
import { cuts, inodes, orphans } from '../store/schema.ts';
import { numberKey } from '../store/table.ts';
import { Namespace } from './namespace.ts';

const at = (name, directory = ROOT_ID) => ({ directory, name });

async function newNamespace() {
  const journal = await newJournal();
  const opened = await journal.openStore();
  const open = new Set();
  const surroundings = {
    slots: 4,
    isReferral: () => false,
    isDiskFull: vi.fn(),
    isInUse: (file) => open.has(file),
    onCut: vi.fn(),
  };
  const namespace = new Namespace(opened.store, surroundings);
  const make = (link, kind = 'file', changes = {}, user = OWNER) =>
    namespace.create(user, link, { kind }, changes).file;
  return { ...journal, ...opened, open, surroundings, namespace, make };
}

/** The tree as POSIX describes it. Each method returns the status that RFC 8881 gives the outcome. */
class Tree {
  nodes = new Map([[ROOT_ID, new Map()]]);

  /** A directory is a map from names to ids, and any other file is `null`. */
  isDirectory = (file) => Boolean(this.nodes.get(file));
  fileAt = ({ directory, name }) => this.nodes.get(directory).get(name);
  directories = () => [...this.nodes].filter(([, children]) => children);
  links = () => this.directories().flatMap(([id, children]) => [...children.keys()].map((name) => at(name, id)));
  contains = (file, inner) =>
    file === inner || [...(this.nodes.get(file)?.values() ?? [])].some((child) => this.contains(child, inner));

  create(link, file, kind) {
    if (this.fileAt(link)) return 'EXIST';
    this.nodes.set(file, kind === 'directory' ? new Map() : null);
    return this.add(link, file);
  }

  link(file, link) {
    if (this.isDirectory(file)) return 'ISDIR';
    return this.fileAt(link) ? 'EXIST' : this.add(link, file);
  }

  remove(link) {
    const file = this.fileAt(link);
    if (!file) return 'NOENT';
    if (this.nodes.get(file)?.size > 0) return 'NOTEMPTY';
    this.nodes.get(link.directory).delete(link.name);
    if (!this.contains(ROOT_ID, file)) this.nodes.delete(file);
    return 'OK';
  }

  rename(from, to) {
    const [moved, replaced] = [this.fileAt(from), this.fileAt(to)];
    if (!moved) return 'NOENT';
    if (moved === replaced) return 'OK';
    if (this.contains(moved, to.directory)) return 'INVAL';
    if (replaced && this.isDirectory(replaced) !== this.isDirectory(moved)) return 'EXIST';
    if (replaced && this.remove(to) !== 'OK') return 'NOTEMPTY';
    this.nodes.get(from.directory).delete(from.name);
    return this.add(to, moved);
  }

  add({ directory, name }, file) {
    this.nodes.get(directory).set(name, file);
    return 'OK';
  }
}

describe('under random operations', () => {
  const place = fc.tuple(fc.nat(), fc.constantFrom('a', 'b', 'A', 'a\xff'));
  const action = fc.constantFrom('file', 'directory', 'link', 'remove', 'remove', 'rename', 'rename');
  const runs = fc.sample(fc.array(fc.tuple(action, place, place), { minLength: 150, maxLength: 150 }), {
    numRuns: 6,
    unbiased: true,
  });

  /** Every stored key of one table, whether or not anything leads to it. */
  const keysOf = (store, letter) =>
    store
      .list(
        { keyOf: String, groupOf: String, parse: String, codec: { decode: (reader) => reader.view(reader.remaining) } },
        letter,
        1000,
      )
      .map(([key]) => key);

  /** Returns each name's cookie. */
  function expectTree(namespace, store, tree) {
    const listed = tree.directories().flatMap(([directory, children]) => {
      const entries = namespace.list(ROOT, directory, 0, 100);
      expect(new Map(entries.map(({ name, file }) => [name, file]))).toEqual(children);
      const links = 2 + [...children.values()].filter(tree.isDirectory).length;
      expect(namespace.inode(directory)).toMatchObject({ entries: entries.length, links });
      return entries.map((entry) => ({ directory, ...entry }));
    });
    expect(listed.map((link) => namespace.lookup(ROOT, link))).toEqual(listed.map(({ file }) => file));

    const keyOf = (...numbers) => numbers.map(numberKey).join('');
    const homes = [...tree.nodes.keys()].map((file) => ({ file, ...namespace.inode(file).home }));
    const backLink = ({ file, directory, cookie }) => `l${keyOf(file, directory, cookie)}`;
    const backLinks = [...homes.filter(({ cookie }) => cookie).map(backLink), ...keysOf(store, 'l')];
    expect(backLinks.sort()).toEqual(listed.map(backLink).sort());

    const files = [...tree.nodes.keys()].filter((file) => !tree.isDirectory(file));
    const nameCount = (file) => listed.filter((link) => link.file === file).length;
    expect(files.map((file) => namespace.inode(file).links)).toEqual(files.map(nameCount));
    const counts = [namespace.fileCount, ...['i', 'n', 'e', 'o'].map((letter) => keysOf(store, letter).length)];
    expect(counts).toEqual([tree.nodes.size, tree.nodes.size, listed.length, listed.length, 0]);
    return new Map(listed.map(({ directory, name, cookie }) => [`${directory}/${name}`, cookie]));
  }

  test.each(runs.map((steps, run) => [run, steps]))('run %i agrees with a model', async (_, steps) => {
    const { namespace, store, close, openStore, surroundings } = await newNamespace();
    const tree = new Tree();
    const pick = (items, choice) => items[choice % items.length];
    const usedIds = new Set([ROOT_ID]);
    let cookies = new Map();

    for (const [action, ...places] of steps) {
      const [anywhere, to] = places.map(([choice, name]) => at(name, pick(tree.directories(), choice)[0]));
      const from = (places[0][1] !== 'A' && pick(tree.links(), places[0][0])) || anywhere;
      const snapshot = (id, children) => ({ id, change: namespace.inode(id).change, names: String([...children]) });
      const before = tree.directories().map((directory) => snapshot(...directory));
      const reported = new Map();
      let file = tree.fileAt(from) ?? ROOT_ID;
      const status = statusOf(() => {
        if (action === 'link') reported.set(to.directory, namespace.link(ROOT, file, to));
        else if (action === 'remove') reported.set(from.directory, namespace.remove(ROOT, from));
        else if (action === 'rename') {
          const { source, target } = namespace.rename(ROOT, from, to);
          if (from.directory === to.directory) expect(source).toEqual(target);
          reported.set(from.directory, source).set(to.directory, target);
        } else {
          const created = namespace.create(ROOT, to, { kind: action }, {});
          file = created.file;
          expect(usedIds.size).toBeLessThan(usedIds.add(file).size);
          reported.set(to.directory, created.change);
        }
      });
      const modelled = {
        link: () => tree.link(file, to),
        remove: () => tree.remove(from),
        rename: () => tree.rename(from, to),
      };
      expect(status, action).toBe(modelled[action]?.() ?? tree.create(to, file, action));

      // change_info is exact, and a directory changes only with its names or by being moved.
      for (const old of before.filter(({ id }) => tree.nodes.has(id))) {
        const { id, change, names } = snapshot(old.id, tree.nodes.get(old.id));
        if (reported.has(id)) expect(reported.get(id)).toEqual({ atomic: true, before: old.change, after: change });
        if (names !== old.names) expect(change).toBeGreaterThan(old.change);
        else if (id !== file || status !== 'OK') expect(change).toBe(old.change);
      }
      // A name keeps its place in the listing for as long as it exists.
      const current = expectTree(namespace, store, tree);
      expect([...cookies].filter(([name, cookie]) => (current.get(name) ?? cookie) !== cookie)).toEqual([]);
      cookies = current;
      if (action === 'link') await store.durable();
    }

    await store.durable();
    await close();
    const reopened = (await openStore()).store;
    expect(expectTree(new Namespace(reopened, surroundings), reopened, tree)).toEqual(cookies);
  });
});

test('a listing shows each lasting name once, while the names behind it go and others are replaced', async () => {
  const { namespace, make } = await newNamespace();
  const names = range(0, 300).map((i) => `file ${i}`);
  for (const name of names) make(at(name));
  const seen = [];
  for (let page = namespace.list(OWNER, ROOT_ID, 0, 7); page.length > 0; ) {
    seen.push(...page.map(({ name }) => name));
    for (const { name } of page.slice(1)) namespace.remove(OWNER, at(name));
    for (const replaced of [names[0], names.at(-1)].filter((name) => namespace.find(OWNER, at(name)))) {
      make(at('temporary'));
      namespace.rename(OWNER, at('temporary'), at(replaced));
    }
    page = namespace.list(OWNER, ROOT_ID, page.at(-1).cookie, 7);
  }
  expect(seen).toEqual(names);
  for (const cookie of [1, 2, 10_000])
    expect(statusOf(() => namespace.list(OWNER, ROOT_ID, cookie, 1))).toBe('BAD_COOKIE');
});

test.each(['remove', 'rename'])('an open file outlives a %s, and then its bytes are cut', async (operation) => {
  const { namespace, store, make, open, surroundings } = await newNamespace();
  const file = make(at('open'), 'file', { size: 100n });
  make(at('other'));
  open.add(file);
  if (operation === 'remove') namespace.remove(OWNER, at('open'));
  else namespace.rename(OWNER, at('other'), at('open'));
  namespace.collect(file);
  expect(namespace.inode(file)).toMatchObject({ links: 0, size: 100n });
  expect([store.list(orphans, 0, 9), store.list(cuts, 0, 9)]).toEqual([
    [[file, { directory: ROOT_ID, exportRoot: ROOT_ID }]],
    [],
  ]);
  expect(statusOf(() => namespace.link(OWNER, file, at('again')))).toBe('NOENT');

  open.clear();
  namespace.collect(file);
  expect(statusOf(() => namespace.inode(file))).toBe('STALE');
  expect([store.list(orphans, 0, 9), namespace.fileCount]).toEqual([[], 2]);
  expect(store.get(cuts, file)).toMatchObject({ keep: 0n, upTo: 100n });
  expect(surroundings.onCut.mock.calls).toEqual([[file]]);
});

test('removing a file with unreported writes cuts all that it could hold', async () => {
  const { namespace, store } = await newNamespace();
  const { file } = namespace.create(OWNER, at('dirty'), { kind: 'file', isDirty: true }, {});
  namespace.remove(OWNER, at('dirty'));
  expect([store.get(inodes, file), store.get(cuts, file)]).toMatchObject([
    undefined,
    { keep: 0n, upTo: 2n ** 63n - 1n },
  ]);
});

test('a set-group-ID directory hands down its group, and its bit to directories only', async () => {
  const { namespace, make } = await newNamespace();
  const shared = make(at('shared'), 'directory', { mode: 0o2777 });
  const made = (name, kind, mode, user) => namespace.inode(make(at(name, shared), kind, { mode }, user));
  expect(made('a', 'directory', 0o700, STRANGER)).toMatchObject({ uid: STRANGER.uid, gid: OWNER.gid, mode: 0o2700 });
  expect(made('b', 'file', 0o2755, STRANGER)).toMatchObject({ gid: OWNER.gid, mode: 0o755 });
  expect(made('c', 'file', 0o2755, MEMBER)).toMatchObject({ gid: OWNER.gid, mode: 0o2755 });
});

test('what POSIX forbids is refused, and changes nothing', async () => {
  const { namespace, store, make } = await newNamespace();
  const [hidden, readOnly, anyone] = [0o744, 0o755, 0o777].map((mode) => make(at(`${mode}`), 'directory', { mode }));
  const [file] = [ROOT_ID, hidden, readOnly, anyone].map((directory) => make(at('file', directory)));
  make(at('directory', anyone), 'directory');
  await store.durable();
  const create = (link, blueprint, changes = {}) => namespace.create(STRANGER, link, blueprint, changes);
  const refusals = {
    ACCESS: [
      () => namespace.lookup(STRANGER, at('file', hidden)),
      () => create(at('new', readOnly), { kind: 'file' }),
      () => namespace.link(STRANGER, file, at('new', readOnly)),
      () => namespace.remove(STRANGER, at('file', readOnly)),
      () => namespace.rename(STRANGER, at('file', readOnly), at('new')),
      () => namespace.rename(STRANGER, at('file', anyone), at('new', readOnly)),
      () => namespace.rename(STRANGER, at('directory', anyone), at('new')),
    ],
    PERM: [
      () => namespace.remove(STRANGER, at('file')),
      () => namespace.rename(STRANGER, at('file'), at('new')),
      () => namespace.rename(STRANGER, at('file', anyone), at('file')),
      () => create(at('new'), { kind: 'block', device: { major: 8, minor: 0 } }),
      () => create(at('new'), { kind: 'file' }, { uid: 0 }),
    ],
    EXIST: [() => create(at('file', readOnly), { kind: 'directory' })],
    NOTDIR: [() => create(at('new', file), { kind: 'file' }), () => namespace.list(ROOT, file, 0, 1)],
    NOENT: [() => namespace.parent(ROOT, ROOT_ID)],
    INVAL: [() => create(at('new'), { kind: 'symlink', target: '' })],
    NAMETOOLONG: [() => create(at('new'), { kind: 'symlink', target: 'x'.repeat(4096) })],
  };
  for (const [status, attempts] of Object.entries(refusals)) {
    for (const attempt of attempts) expect(statusOf(attempt), String(attempt)).toBe(status);
  }
  expect(store.durable()).toBeUndefined();
});

test('on a full disk nothing is created, and names can still be removed', async () => {
  const { namespace, make, surroundings } = await newNamespace();
  const file = make(at('old'));
  surroundings.isDiskFull.mockReturnValue(true);
  const attempts = [
    () => make(at('new')),
    () => namespace.link(OWNER, file, at('new')),
    () => namespace.remove(OWNER, at('old')),
  ];
  expect(attempts.map(statusOf)).toEqual(['NOSPC', 'NOSPC', 'OK']);
});

test('the record of a removed file that says nothing of its place puts it in the root', () => {
  expect(decode(orphans.codec, '')).toEqual({ directory: ROOT_ID, exportRoot: ROOT_ID });
});
