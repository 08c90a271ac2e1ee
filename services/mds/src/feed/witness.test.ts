import { ROOT_ID } from '@weft/cluster';
import { bytesOfPath } from '@weft/events';
import { expect, test } from 'vitest';
import { fc, range, statusOf } from '../../../../test/unit/fixtures.ts';
import { newJournal, ROOT } from '../../test/fixtures.ts';
import { Namespace } from '../namespace/namespace.ts';
import { decodeEvents } from '../store/batch.ts';
import { happeningsOf } from './happenings.ts';
import { MAX_NAMES, MAX_PATH_BYTES, Witness } from './witness.ts';

const at = (name, directory = ROOT_ID) => ({ directory, name });
const exact = (path) => bytesOfPath(path).toString('latin1');

async function witnessed() {
  const { coordinator, openStore } = await newJournal();
  const { store, term } = await openStore();
  term.trim = async () => {};
  store.witness = new Witness(store);
  const namespace = new Namespace(store, {
    slots: 4,
    isDiskFull: () => false,
    isInUse: () => true,
    isReferral: () => false,
    onCut() {},
  });
  let position = 0;
  return {
    store,
    namespace,
    make: (link, kind = 'file') => namespace.create(ROOT, link, { kind }, {}).file,
    touch: (file) =>
      store.transact((transaction) => {
        transaction.event = { kind: 'attributesSet', file };
      }),
    /** What the journal has gained since the last call. */
    async news() {
      await store.durable();
      const happenings = [];
      for await (const { index, entry } of coordinator.readJournal(position)) {
        happenings.push(...decodeEvents(entry).flatMap(happeningsOf));
        position = index;
      }
      return happenings;
    },
  };
}

/** Every name, found by walking down from the root. */
function walk(namespace, directory = ROOT_ID, above = '') {
  return namespace.list(ROOT, directory, 0, 100).flatMap(({ name, file }) => {
    const isDirectory = namespace.inode(file).type === 'directory';
    const link = { directory, name, file, isDirectory, path: `${above}/${name}` };
    return [link, ...(isDirectory ? walk(namespace, file, link.path) : [])];
  });
}

const action = fc.constantFrom('file', 'directory', 'directory', 'link', 'remove', 'rename', 'rename', 'touch');
const step = fc.tuple(action, fc.nat(), fc.nat(), fc.constantFrom('a', 'b', 'c', '\xff', '\xc3\xa9'));
const runs = fc.sample(fc.array(step, { minLength: 200, maxLength: 200 }), { numRuns: 4, unbiased: true });

test.each(runs.map((steps, run) => [run, steps]))(
  'run %i: late events have the paths of their moment',
  async (_, steps) => {
    const { namespace, make, touch, news } = await witnessed();
    const expected = [];
    for (const [action, choice, otherChoice, name] of steps) {
      const links = walk(namespace);
      const directories = [{ file: ROOT_ID, path: '' }, ...links.filter(({ isDirectory }) => isDirectory)];
      const parent = directories[otherChoice % directories.length];
      const [to, toPath] = [at(name, parent.file), `${parent.path}/${name}`];
      const from = links[choice % links.length];
      statusOf(() => {
        if (!from || action === 'file' || action === 'directory') {
          expected.push(['created', make(to, action === 'file' ? 'file' : 'directory'), toPath]);
        } else if (action === 'link') {
          namespace.link(ROOT, from.file, to);
          expected.push(['linked', from.file, toPath]);
        } else if (action === 'remove') {
          namespace.remove(ROOT, from);
          expected.push(['removed', from.file, from.path]);
        } else if (action === 'touch') {
          touch(from.file);
          const paths = links.filter(({ file }) => file === from.file).map(({ path }) => path);
          expected.push(['attributes-changed', from.file, ...paths.sort()]);
        } else if (namespace.find(ROOT, to) !== from.file) {
          namespace.rename(ROOT, from, to);
          expected.push(['renamed', from.file, toPath, from.path]);
        }
      });
    }
    const happenings = await news();
    const told = expected.map(([type, , ...paths]) => {
      const group = happenings.splice(0, type === 'attributes-changed' ? paths.length : 1);
      const [first] = group;
      return [first.type, first.fileId, ...group.map(exact).sort(), ...(first.from ? [exact(first.from)] : [])];
    });
    expect([told, happenings]).toEqual([expected, []]);
    expect(new Set(expected.map(([type]) => type)).size).toBe(5);
  },
);

test('a file is told of by the names that it still has, and the root by a slash', async () => {
  const { namespace, make, touch, news } = await witnessed();
  const file = make(at('first'));
  namespace.link(ROOT, file, at('second'));
  for (const name of ['first', 'second']) {
    namespace.remove(ROOT, at(name));
    touch(file);
  }
  touch(ROOT_ID);
  expect((await news()).slice(2).map(({ type, path, links }) => [type, path, links])).toEqual([
    ['removed', '/first', 1],
    ['attributes-changed', '/second', 1],
    ['removed', '/second', 0],
    ['attributes-changed', '/', 2],
  ]);
});

test('a path that is too long, or a file with too many, is a gap and never a wrong path', async () => {
  const { namespace, make, touch, news } = await witnessed();
  const name = 'n'.repeat(255);
  const top = make(at(name), 'directory');
  const deep = range(1, 15).reduce((parent) => make(at(name, parent), 'directory'), top);
  const deepest = make(at(name, deep), 'directory');
  const longest = (await news()).at(-1).path;
  expect(longest).toHaveLength(MAX_PATH_BYTES);

  make(at('file', make(at('x', deepest), 'directory')));
  namespace.rename(ROOT, at('x', deepest), at('x', top));
  expect(await news()).toMatchObject(
    [longest, longest, `/${name}`].map((path) => ({ type: 'gap', reason: 'path-too-long', path })),
  );

  const file = make(at('0'.repeat(255), deep));
  for (const n of range(1, MAX_NAMES)) namespace.link(ROOT, file, at(`${n}`.padEnd(255), deep));
  await news();
  // The largest events that there are, and more of them than one journal entry holds.
  for (const _ of range(0, 6)) touch(file);
  expect(await news()).toHaveLength(6 * MAX_NAMES);
  namespace.link(ROOT, file, at('one more'));
  touch(file);
  expect((await news()).at(-1)).toMatchObject({ type: 'gap', reason: 'too-many-links', path: '/' });
});

test('a change that nobody witnessed is a gap', async () => {
  const { store, make, news } = await witnessed();
  store.witness = undefined;
  make(at('file'));
  expect(await news()).toMatchObject([{ type: 'gap', reason: 'started' }]);
});
