import { CoordinatorUnavailable, Deposed, JournalTrimmed } from '@weft/coordinator';
import { deferred } from '@weft/runtime';
import { opaque, u32 } from '@weft/xdr';
import { expect, test, vi } from 'vitest';
import { fc, hex, isPending, range } from '../../../../test/unit/fixtures.ts';
import { newJournal } from '../../test/fixtures.ts';
import { numberedTable } from './table.ts';

const [earlier, table, later] = ['x', 'y', 'z'].map((letter) => ({ ...numberedTable(letter, u32), isCached: true }));

const put = (store, key, value, into = table) =>
  store.transact((transaction) => (value === null ? transaction.delete(into, key) : transaction.put(into, key, value)));

const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 5 });

async function checkpoint({ store, replica }, coordinator) {
  await store.durable();
  const { last } = await coordinator.journalBounds();
  await until(() => replica.applied === last);
}

/** Keeps the next call of a method from starting until the test says so. */
function holdNext(object, method) {
  const [reached, released, real] = [deferred(), deferred(), object[method].bind(object)];
  vi.spyOn(object, method).mockImplementationOnce((...args) => {
    reached.resolve();
    return released.promise.then(() => real(...args));
  });
  return { reached: reached.promise, release: released.resolve };
}

async function newStore() {
  const journal = await newJournal();
  return { ...journal, ...(await journal.openStore()) };
}

test('reads and listings merge the replica with the changes that it lacks', async () => {
  const opened = await newStore();
  const { store, coordinator } = opened;
  const keys = [0, 1, 2, 3, 127, 128, 255, 256, 2 ** 32 - 1, 2 ** 32, 2 ** 53 - 1];
  const model = new Map();
  function expectModel() {
    expect(keys.map((key) => store.get(table, key))).toEqual(keys.map((key) => model.get(key) ?? undefined));
    for (const from of keys) {
      const rest = [...model].filter(([key, value]) => key >= from && value !== null).sort(([a], [b]) => a - b);
      for (const limit of [1, 3, 20]) expect(store.list(table, from, limit)).toEqual(rest.slice(0, limit));
    }
  }
  for (const neighbour of [earlier, later]) put(store, 1, 1, neighbour);
  const change = fc.tuple(fc.constantFrom(...keys), fc.option(fc.nat(), { freq: 2 }));
  for (const changes of fc.sample(fc.array(change, { minLength: 12, maxLength: 12 }), 6)) {
    for (const [key, value] of changes) {
      put(store, key, value);
      model.set(key, value);
      expectModel();
    }
    await checkpoint(opened, coordinator);
    expectModel();
  }
});

test('a change made during a checkpoint is not undone by it', async () => {
  const { store, replica } = await newStore();
  const apply = holdNext(replica, 'apply');
  for (const key of [1, 2]) put(store, key, 10);
  await apply.reached;
  put(store, 1, 11);
  put(store, 2, null);
  apply.release();
  for (const index of [1, 2]) {
    await until(() => replica.applied >= index);
    expect([store.get(table, 1), store.get(table, 2), store.list(table, 0, 9)]).toEqual([11, undefined, [[1, 11]]]);
  }
});

test('a transaction reads its own writes, and one that throws leaves nothing', async () => {
  const { store } = await newStore();
  const failing = (transaction) => {
    transaction.put(table, 1, 10);
    throw new Error(`read ${transaction.get(table, 1)}`);
  };
  expect(() => store.transact(failing)).toThrow('read 10');
  expect([store.get(table, 1), store.durable()]).toEqual([undefined, undefined]);
});

test('the barrier holds whoever saw a change that is not durable, and nobody else', async () => {
  const { store, term } = await newStore();
  for (const key of [1, 2]) put(store, key, 10);
  await store.durable();
  const append = holdNext(term, 'append');
  const barrierAfter = (action) => {
    const since = store.exposures;
    action();
    return store.barrier(since);
  };
  const held = [
    () => put(store, 3, 30),
    () => put(store, 2, null),
    () => store.get(table, 3),
    () => store.get(table, 2),
    () => store.list(table, 0, 9),
  ].map(barrierAfter);
  const free = [() => store.get(table, 1), () => store.get(table, 4), () => store.list(later, 0, 9)].map(barrierAfter);
  await append.reached;
  expect(await Promise.all(held.map(isPending))).toEqual(Array(5).fill(true));
  expect(free).toEqual(Array(3).fill(undefined));
  append.release();
  await Promise.all(held);
  expect(barrierAfter(() => store.get(table, 3))).toBeUndefined();
});

test('a deposed store never calls a change durable, and its successor does not have it', async () => {
  const { store, term, close, openStore } = await newStore();
  await term.resign();
  for (const key of [1, 2]) {
    put(store, key, 10);
    await expect(store.durable()).rejects.toThrow(Deposed);
  }
  await close();
  expect((await openStore()).store.list(table, 0, 9)).toEqual([]);
});

test('an append whose answer was lost is repeated, and lands once', async () => {
  const { store, term, coordinator } = await newStore();
  const append = term.append.bind(term);
  vi.spyOn(term, 'append').mockImplementationOnce(async (...args) => {
    await append(...args);
    put(store, 2, 20);
    throw new CoordinatorUnavailable('timed out');
  });
  put(store, 1, 10);
  await store.durable();
  await store.durable();
  expect(await coordinator.journalBounds()).toMatchObject({ last: 2 });
});

test('reopening replays what the replica lacks, and a new replica replays everything', async () => {
  const opened = await newStore();
  const { store, replica, term, coordinator, close, openStore } = opened;
  vi.spyOn(term, 'trim').mockResolvedValue();
  for (const key of [1, 2, 3]) put(store, key, 10);
  await checkpoint(opened, coordinator);
  vi.spyOn(replica, 'apply').mockRejectedValue(new Error('ENOSPC'));
  for (const [key, value] of [
    [2, null],
    [3, 31],
    [4, 40],
  ]) {
    put(store, key, value);
    await store.durable();
  }
  await close();
  expect(replica.applied).toBe(1);

  for (const name of ['replica', 'new replica']) {
    const next = await openStore(name);
    expect(Object.fromEntries(next.store.list(table, 0, 9))).toEqual({ 1: 10, 3: 31, 4: 40 });
    await next.close();
  }
});

test('a checkpoint that fails is made again, and nothing is trimmed before it', async () => {
  const { store, replica, coordinator, close, openStore } = await newStore();
  const failing = vi.spyOn(replica, 'apply').mockImplementationOnce(async () => {
    put(store, 2, 21);
    await store.durable();
    throw new Error('ENOSPC');
  });
  for (const key of [1, 2]) put(store, key, 10);
  await until(async () => (await coordinator.journalBounds()).trimmed === 2);
  expect(failing).toHaveBeenCalledTimes(2);
  await close();

  await expect(openStore('emptied')).rejects.toThrow(JournalTrimmed);
  expect(Object.fromEntries((await openStore()).store.list(table, 0, 9))).toEqual({ 1: 10, 2: 21 });
});

test('a burst larger than a journal entry is split', async () => {
  const { store, coordinator } = await newStore();
  const large = numberedTable('w', opaque());
  for (const key of range(0, 600)) put(store, key, 'x'.repeat(4000), large);
  await store.durable();
  expect((await coordinator.journalBounds()).last).toBeGreaterThan(2);
});

test('an entry of format 1 is read, and a newer one is refused', async () => {
  const { term, close, openStore } = await newStore();
  const body = '00000000  00000001  00000009 79 0000000000000007 000000  00000001 00000004 0000002a';
  await term.append(1, hex(`00000001 ${body}`));
  await close();
  const next = await openStore();
  expect(next.store.get(table, 7)).toBe(42);
  await next.term.append(2, hex(`00000002 ${body}`));
  await next.close();
  await expect(openStore()).rejects.toThrow(/the journal has format 2.*run a newer Weft/);
});

test('a replica that is ahead of the journal is refused', async () => {
  const { replica, close, openStore } = await newStore();
  await replica.apply(5, new Map());
  await close();
  await expect(openStore()).rejects.toThrow(/newer than the journal; check --etcd/);
});
