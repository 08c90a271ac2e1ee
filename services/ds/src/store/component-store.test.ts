import { constants } from 'node:fs';
import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ignore, SetupError } from '@weft/runtime';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { fc, newFolder, range } from '../../../../test/unit/fixtures.ts';
import { ComponentStore } from './component-store.ts';

/** Watches the real descriptors, to know which files a power cut would damage. A flush is noted, not waited for. */
const disk = vi.hoisted(() => ({
  open: new Map(),
  durable: new Set(),
  unflushed: new Map(),
  changes: 0,
  failure: undefined,
}));

vi.mock('./descriptors.ts', async (importOriginal) => {
  const real = await importOriginal();
  const changing =
    (call) =>
    async (fd, ...rest) => {
      const result = await call(fd, ...rest);
      if (!disk.durable.has(fd)) disk.unflushed.set(disk.open.get(fd), ++disk.changes);
      return result;
    };
  function opened(fd, path, flags) {
    if (fd !== undefined && flags & constants.O_DSYNC) disk.durable.add(fd);
    else if (fd !== undefined && flags & constants.O_RDWR) disk.open.set(fd, path);
    return fd;
  }
  return {
    ...real,
    pwrite: changing(real.pwrite),
    ftruncate: changing(real.ftruncate),
    open: async (path, flags, mode) => opened(await real.open(path, flags, mode), path, flags),
    openCached: (path, flags) => opened(real.openCached(path, flags), path, flags),
    close(fd) {
      disk.durable.delete(fd);
      disk.open.delete(fd);
      return real.close(fd);
    },
    async fdatasync(fd) {
      const [path, covered] = [disk.open.get(fd), disk.changes];
      await real.fstat(fd);
      if (disk.failure) throw disk.failure;
      if (disk.unflushed.get(path) <= covered) disk.unflushed.delete(path);
    },
  };
});

const SLOTS = [0, 1, 2];

beforeEach(() => {
  disk.failure = undefined;
});

async function newStore(capacity) {
  const root = await newFolder();
  const onLostWrite = vi.fn();
  const store = new ComponentStore(root, onLostWrite, capacity);
  onTestFinished(() => store.close());
  for (const slot of SLOTS) await store.folders.make(slot);
  const pathOf = (file, slot) => join(root, 'slots', String(slot), file.toString(16));
  return {
    root,
    store,
    onLostWrite,
    pathOf,
    unflushedSlots: (file) => SLOTS.filter((slot) => disk.unflushed.has(pathOf(file, slot))),
    write: (file, slot, position, data, isStable = false) =>
      store.write(file, { slot, position }, { data: Buffer.from(data), isStable, onWritten: ignore }),
    async read(file, slot, position, length) {
      const into = Buffer.alloc(length, 'stale');
      await store.read(file, { slot, position }, into);
      return into.toString('latin1');
    },
  };
}

test.each([1, 3])('with room for %i open, concurrent writes, commits and cuts lose nothing', async (capacity) => {
  const { store, pathOf, write, read, unflushedSlots } = await newStore(capacity);
  const [slot, offset] = [fc.constantFrom(...SLOTS), fc.nat(40)];
  const step = fc.oneof(
    fc.record({ writes: fc.uniqueArray(fc.tuple(slot, offset), { selector: String }), isStable: fc.boolean() }),
    fc.record({ cut: fc.tuple(slot, fc.oneof(fc.constant(0), offset)) }),
    fc.constant({ commit: true }),
  );
  let lastFile = 0;

  async function useFile(steps) {
    const file = ++lastFile;
    const model = SLOTS.map(() => []);
    const content = (slot, length = model[slot].length) =>
      Array.from({ length }, (_, i) => model[slot][i] ?? '\0').join('');
    for (const [index, { writes = [], isStable, cut, commit }] of steps.entries()) {
      for (const [slot, at] of writes) model[slot][at] = String(index);
      await Promise.all(writes.map(([slot, at]) => write(file, slot, at, String(index), isStable)));
      if (cut) model[cut[0]].splice(cut[1]);
      if (cut) await store.shorten(file, ...cut);
      if (commit) await store.commit(file);

      const durable = commit ? SLOTS : cut?.[1] ? [cut[0]] : isStable ? writes.map(([slot]) => slot) : [];
      if (cut?.[1] === 0) disk.unflushed.delete(pathOf(file, cut[0]));
      expect(unflushedSlots(file).filter((slot) => durable.includes(slot))).toEqual([]);
      const reads = await Promise.all(SLOTS.map((slot) => read(file, slot, 0, 50)));
      expect(reads).toEqual(SLOTS.map((slot) => content(slot, 50)));
      expect(disk.open.size).toBeLessThanOrEqual(capacity);
    }
    const stored = await Promise.all(SLOTS.map((slot) => readFile(pathOf(file, slot), 'latin1').catch(ignore)));
    expect(stored).toEqual(SLOTS.map((slot) => content(slot) || undefined));
  }

  const files = fc.array(fc.array(step, { maxLength: 8 }), { minLength: 2, maxLength: 5 });
  await fc.assert(
    fc.asyncProperty(files, async (files) => void (await Promise.all(files.map(useFile)))),
    { numRuns: 20, endOnFailure: true },
  );
  store.close();
  expect([disk.open.size, disk.durable.size]).toEqual([0, 0]);
});

test('an unstable write waits for the commit, which flushes that file alone', async () => {
  const { store, write, unflushedSlots } = await newStore();
  await Promise.all([write(1, 0, 0, 'a'), write(1, 2, 0, 'b'), write(2, 0, 0, 'c')]);
  expect(unflushedSlots(1)).toEqual([0, 2]);
  await store.commit(1);
  expect([unflushedSlots(1), unflushedSlots(2)]).toEqual([[], [0]]);
});

test('a stable write through the durable descriptor takes an earlier one to the disk too', async () => {
  const { write, read, unflushedSlots } = await newStore();
  await write(1, 0, 0, 'a', true);
  await write(1, 0, 1, 'b');
  await write(1, 0, 2, 'c', true);
  expect([disk.durable.size, unflushedSlots(1), await read(1, 0, 0, 4)]).toEqual([1, [], 'abc\0']);
});

test('reading and cutting what was never written makes no component', async () => {
  const { root, store, read } = await newStore();
  expect(await read(1, 0, 2 ** 50, 3)).toBe('\0\0\0');
  await store.shorten(1, 0, 10);
  await store.shorten(1, 0, 0);
  expect(await store.inspect(1, 0)).toBeUndefined();
  expect(await readdir(join(root, 'slots/0'))).toEqual([]);
});

test('a missing slot folder never reads as a hole', async () => {
  const { root, store, read, write } = await newStore();
  await rm(join(root, 'slots/1'), { recursive: true });
  await expect(read(1, 1, 0, 3)).rejects.toThrow(/slots\/1 is missing/);
  await expect(store.inspect(1, 1)).rejects.toThrow(/slots\/1 is missing/);
  await expect(write(1, 1, 0, 'a')).rejects.toThrow(/slots\/1/);
});

test('a position that a number cannot hold is FBIG, not a write to a nearby one', async () => {
  const { write } = await newStore();
  await expect(write(1, 0, 2 ** 53, 'a')).rejects.toMatchObject({ status: 'FBIG' });
});

test('a failed flush ends the server, and no later commit succeeds', async () => {
  const { store, write, onLostWrite } = await newStore();
  await write(1, 0, 0, 'a');
  disk.failure = new Error('EIO');
  await expect(store.commit(1)).rejects.toThrow('EIO');
  expect(onLostWrite).toHaveBeenCalledWith(expect.any(SetupError));
  disk.failure = undefined;
  await expect(store.commit(1)).rejects.toThrow('EIO');
});

test('a flush that fails while room is being made is not lost with its descriptor', async () => {
  const { store, write, onLostWrite } = await newStore(2);
  for (const file of range(1, 3)) await write(file, 0, 0, 'a');
  disk.failure = new Error('EIO');
  await expect(write(3, 0, 0, 'a')).rejects.toThrow('EIO');
  expect(onLostWrite).toHaveBeenCalled();
  await expect(store.commit(1)).rejects.toThrow('EIO');
});
