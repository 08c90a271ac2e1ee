/** Random operations from several clients, with and without layouts, against a file system in memory. */
import { attributeMask, packAttributes, unpackAttributes, ZERO_VERIFIER } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { expect, test } from 'vitest';
import { mountDisk } from '../../support/disk.ts';
import { mount, startCluster, statusOf, UNIT } from './clients.ts';
import { FileSystemModel, seededRandom } from './model.ts';
import { clone, on, startCopy } from './offloads.ts';

/** WEFT_TEST_SEED replays one seed, or tries a new one. */
const SEEDS = process.env.WEFT_TEST_SEED ? [Number(process.env.WEFT_TEST_SEED)] : [1, 2, 3];
const STEPS = 2500;
const NAMES = ['a', 'b', 'c', 'd', '\xff\xfe'];

class World {
  model = new FileSystemModel();
  opens = [];
  counts = {};
  clones = 0;

  constructor(cluster, random) {
    this.cluster = cluster;
    this.random = random;
  }

  async connect() {
    this.clients = await Promise.all(
      ['w', 'x', 'y', 'z'].map((owner) => mount(this.cluster, { owner, minorVersion: 2 })),
    );
    this.model.root.filehandle = this.clients[0].root;
    this.opens = [];
  }

  pick(items) {
    return items[this.random(items.length)];
  }

  /** Offsets cluster around the edges of stripe units, and wrap around the six slots. */
  offset() {
    return Math.max(0, this.random(15) * UNIT + this.pick([0, 0, -1, 1, this.random(UNIT)]));
  }

  length() {
    return this.pick([1, 100, 4096, UNIT, 1 + this.random(3 * UNIT)]);
  }

  place() {
    return [this.pick(this.model.directories()), this.pick(NAMES)];
  }

  call(...steps) {
    return this.pick(this.clients).mds.call(...steps);
  }

  /** Runs an operation on both sides. They must agree on its status. */
  async both(inModel, ...steps) {
    const result = this.call(...steps);
    const status = await statusOf(result);
    expect(status).toBe(inModel);
    return status === 'OK' ? result : undefined;
  }
}

/** Each action is listed with its weight. Those in `ON_OPEN_FILES` get a random open file. */
const ON_NAMES = {
  open: [
    8,
    async (world) => {
      const [directory, name] = world.place();
      const client = world.pick(world.clients);
      const truncates = world.random(8) === 0;
      const create = truncates ? { size: 0n } : {};
      const opening = client.openFile(name, {
        directory: directory.filehandle,
        create,
        owner: `owner ${world.random(2 ** 30)}`,
      });
      const expected = world.model.open(directory, name, truncates);
      expect(await statusOf(opening)).toBe(expected);
      if (expected !== 'OK') return;
      const [file, node] = [await opening, directory.entries.get(name)];
      node.filehandle ??= file.filehandle;
      expect(file.filehandle).toBe(node.filehandle);
      if (world.random(3) > 0) await file.getLayout('readWrite');
      world.opens.push({ client, file: Object.assign(file, { client }), node });
    },
  ],
  mkdir: [
    1,
    async (world) => {
      const [directory, name] = world.place();
      const create = op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({}) });
      const results = await world.both(world.model.mkdir(directory, name), op.PUTFH(directory), create, op.GETFH());
      if (results) directory.entries.get(name).filehandle = results[2].filehandle;
    },
  ],
  remove: [
    3,
    (world) => {
      const [directory, name] = world.place();
      return world.both(world.model.remove(directory, name), op.PUTFH(directory), op.REMOVE({ name }));
    },
  ],
  rename: [
    4,
    (world) => {
      const [[source, from], [target, to]] = [world.place(), world.place()];
      return world.both(
        world.model.rename(source, from, target, to),
        op.PUTFH(source),
        op.SAVEFH(),
        op.PUTFH(target),
        op.RENAME({ from, to }),
      );
    },
  ],
  list: [2, (world) => checkListing(world, world.place()[0])],
};

const ON_OPEN_FILES = {
  write: [
    14,
    async (world, { file, node }) => {
      const [offset, data] = [world.offset(), Buffer.alloc(world.length(), `${world.random(2 ** 30)} `)];
      await file.write(BigInt(offset), data, world.pick(['unstable', 'unstable', 'fileSync']));
      node.write(offset, data);
    },
  ],
  /** All who have the file open write at once, each to a unit of its own. */
  writeTogether: [
    2,
    (world, { node }) =>
      Promise.all(
        world.opens
          .filter((open) => open.node === node)
          .map(({ file }, unit) => {
            const data = Buffer.alloc(1 + world.random(UNIT), `${world.random(2 ** 30)} `);
            node.write(unit * UNIT, data);
            return file.write(BigInt(unit * UNIT), data);
          }),
      ),
  ],
  read: [
    14,
    async (world, { file, node }) => {
      const [offset, length] = [world.offset(), world.length()];
      expect((await file.read(BigInt(offset), length)).equals(node.content.subarray(offset, offset + length))).toBe(
        true,
      );
    },
  ],
  truncate: [
    3,
    async (world, { client, file, node }) => {
      const size = world.offset();
      await client.mds.call(
        op.PUTFH(file),
        op.SETATTR({ stateid: file.stateid, attributes: packAttributes({ size: BigInt(size) }) }),
      );
      node.resize(size);
    },
  ],
  allocate: [
    1,
    async (world, { file, node }) => {
      const [offset, length] = [world.offset(), world.length()];
      await on(file, 'ALLOCATE', { offset, length });
      node.resize(Math.max(node.content.length, offset + length));
    },
  ],
  deallocate: [
    2,
    async (world, { file, node }) => {
      const [offset, length] = [world.offset(), world.length()];
      await on(file, 'DEALLOCATE', { offset, length });
      node.punch(offset, length);
    },
  ],
  /** Whatever it finds, no data may be in a hole. */
  seek: [
    2,
    async (world, { file, node }) => {
      const start = world.offset();
      const seeking = on(file, 'SEEK', { offset: start, what: 'data' });
      if (start >= node.content.length) return expect(await statusOf(seeking)).toBe('NXIO');
      const skipped = node.content.subarray(start, Number((await seeking).offset));
      expect(skipped.equals(Buffer.alloc(skipped.length))).toBe(true);
    },
  ],
  copy: [
    4,
    async (world, { client, file, node }) => {
      const source = world.pick(world.opens.filter((open) => open.client === client));
      const [from, length] = [world.pick([0, world.offset()]), world.pick([0, world.length()])];
      const to = world.pick([from, world.offset()]);
      const copying = whileMoving(world, node, () => startCopy(source.file, file, { from, to, length }));
      if (source.node === node || from + length > source.node.content.length)
        return expect(await statusOf(copying)).toBe('INVAL');
      const { count } = (await copying).outcome;
      if (count > 0n) node.write(to, source.node.content.subarray(from, from + Number(count)));
      expect(count > 0n).toBe(from < source.node.content.length);
    },
  ],
  /** An empty file can always be cloned into. Otherwise the slots may not line up. */
  clone: [
    3,
    async (world, { client, file, node }) => {
      const source = world.pick(world.opens.filter((open) => open.client === client));
      const from = world.random(Math.ceil(source.node.content.length / 4096)) * 4096;
      const to = from + world.random(3) * world.pick([UNIT, 6 * UNIT]);
      const status = await statusOf(whileMoving(world, node, () => clone(source.file, file, { from, to })));
      expect(node.content.length === 0 ? ['OK'] : ['OK', 'INVAL']).toContain(status);
      const cloned = Buffer.from(source.node.content.subarray(from));
      if (status !== 'OK' || cloned.length === 0) return;
      node.punch(to, Math.ceil(cloned.length / 4096) * 4096);
      node.write(to, cloned);
      world.clones++;
    },
  ],
  stat: [
    6,
    async (world, { node }) => {
      const { size, links, change } = await world
        .pick(world.clients)
        .attributes(node.filehandle, 'size', 'links', 'change');
      expect([size, links]).toEqual([BigInt(node.content.length), node.links]);
      expect(change - (node.change ?? 0n)).toBeGreaterThanOrEqual(node.hasChanged ? 1n : 0n);
      Object.assign(node, { change, hasChanged: false });
    },
  ],
  link: [
    2,
    (world, { node }) => {
      const [directory, name] = world.place();
      return world.both(
        world.model.link(node, directory, name),
        op.PUTFH(node),
        op.SAVEFH(),
        op.PUTFH(directory),
        op.LINK({ name }),
      );
    },
  ],
  /** A client has one layout on a file, however many opens. */
  switchPath: [
    3,
    async (world, { client, file, node }) => {
      if (!file.layout) return file.getLayout('readWrite');
      await file.returnLayout();
      for (const other of world.opens)
        if (other.client === client && other.node === node) other.file.layout = undefined;
    },
  ],
  commit: [2, (_, { file }) => file.commit()],
  close: [
    7,
    async (world, open) => {
      await open.file.close();
      world.opens.splice(world.opens.indexOf(open), 1);
      const isGone = open.node.links === 0 && !world.opens.some(({ node }) => node === open.node);
      await world.both(isGone ? 'STALE' : 'OK', op.PUTFH(open.node));
    },
  ],
};

/** An empty target may be moved to start in another slot, which takes its layouts. */
async function whileMoving(world, node, action) {
  const opens = node.content.length > 0 ? [] : world.opens.filter((open) => open.node === node);
  for (const { file } of opens) file.layout = undefined;
  return action();
}

const ACTIONS = Object.entries({ ...ON_NAMES, ...ON_OPEN_FILES }).flatMap(([name, [weight, act]]) =>
  Array(weight).fill({ name, act }),
);

/** In pages of one or two entries, so that cookies are used. */
async function checkListing(world, directory) {
  const listed = new Map();
  for (let cookie = 0n, isDone = false; !isDone; ) {
    const list = op.READDIR({
      cookie,
      verifier: ZERO_VERIFIER,
      maxNameBytes: 0,
      maxBytes: 200,
      mask: attributeMask('filehandle', 'size', 'links'),
    });
    const [, { entries, eof }] = await world.call(op.PUTFH(directory), list);
    for (const { name, attributes } of entries)
      listed.set(listed.has(name) ? `${name} again` : name, unpackAttributes(attributes));
    [cookie, isDone] = [entries.at(-1)?.cookie, eof];
  }
  const describe = ({ filehandle, links, content }) => ({ filehandle, links, size: BigInt(content?.length ?? 4096) });
  expect(listed).toEqual(new Map([...directory.entries].map(([name, node]) => [name, describe(node)])));
}

async function checkEverything(world) {
  for (const directory of world.model.directories()) {
    await checkListing(world, directory);
    for (const [name, { content }] of directory.entries) {
      if (!content) continue;
      const file = await world.clients[0].openFile(name, { directory: directory.filehandle, access: 'read' });
      expect((await file.read(0n, content.length + 1)).equals(content)).toBe(true);
      await file.close();
    }
  }
}

test.each(SEEDS)('seed %i', { timeout: 300_000 }, async (seed) => {
  const world = new World(await startCluster({ dataServers: 3, data: (await mountDisk()).path }), seededRandom(seed));
  await world.connect();
  for (let step = 1; step <= STEPS; step++) {
    const { name, act } = world.pick(ACTIONS);
    if (name in ON_OPEN_FILES && world.opens.length === 0) continue;
    try {
      await act(world, world.pick(world.opens));
    } catch (cause) {
      throw new Error(`seed ${seed}, step ${step}: ${name}`, { cause });
    }
    world.counts[name] = (world.counts[name] ?? 0) + 1;
    if (step % 1000 !== 0) continue;
    // Everything is killed with files open. Their writes are committed, but the metadata server has not heard of all.
    for (const { file } of world.opens) await file.commit();
    await world.cluster.restart();
    await world.connect();
    await checkEverything(world);
  }
  await checkEverything(world);
  expect(Object.keys(world.counts).sort()).toEqual(Object.keys({ ...ON_NAMES, ...ON_OPEN_FILES }).sort());
  expect(world.clones).toBeGreaterThan(5);
  const { mds, dataServers } = await world.cluster.status();
  for (const { traffic } of [...mds, ...dataServers]) expect(traffic.writtenBytes).toBeGreaterThan(0);
});
