import { cp, readdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { JournalTrimmed } from '@weft/coordinator';
import { silentLogger } from '@weft/runtime';
import { bytesOfBuffer, u32 } from '@weft/xdr';
import { expect, onTestFinished, test, vi } from 'vitest';
import { newFolder, range } from '../../../../test/unit/fixtures.ts';
import { newJournal } from '../../test/fixtures.ts';
import { Replica } from '../store/replica.ts';
import { numberedTable } from '../store/table.ts';
import { Roster } from './roster.ts';
import { takeSnapshot } from './snapshot.ts';

const table = numberedTable('x', u32);
const contentOf = (replica) => replica.list('', '', 1000);

async function openReplica(folder) {
  const replica = await Replica.open(folder);
  onTestFinished(() => replica.close());
  return replica;
}

/** Pages of four records, with `between` run before each but the first. */
const scanOf = (replica, between) => async (start) => {
  if (start !== '') await between?.();
  const records = replica.list('', start, 4).map(({ key, value }) => ({ key, value: bytesOfBuffer(value) }));
  return { applied: replica.applied, records };
};

/** A leader whose first entry is trimmed, and an empty replica for which it keeps the rest. */
async function setUp() {
  const { coordinator, openStore } = await newJournal();
  await new Roster(coordinator, 'new').report(1);
  const { store, replica: source, term } = await openStore();
  async function change(body) {
    const goal = source.applied + 1;
    store.transact(body);
    await vi.waitUntil(() => source.applied === goal, { timeout: 20_000, interval: 5 });
  }
  await change((transaction) => range(0, 12).map((key) => transaction.put(table, key, 0)));
  await term.trim(1);
  return { coordinator, source, term, change, target: await openReplica(await newFolder()) };
}

test('a copy of a replica that changes between pages ends up the same as it', async () => {
  const { coordinator, source, change, target } = await setUp();
  await expect(target.catchUp(coordinator)).rejects.toThrow(JournalTrimmed);
  let round = 0;
  const meddle = () =>
    change((transaction) => {
      for (const key of [0, 11]) transaction.put(table, key, round + 1);
      for (const key of [1 + round, 10 - round]) transaction.delete(table, key);
      round++;
    });
  await takeSnapshot(target, scanOf(source, meddle), coordinator, silentLogger);
  expect(round).toBeGreaterThan(1);
  expect([target.applied, contentOf(target)]).toEqual([source.applied, contentOf(source)]);
  await target.close();
  expect(contentOf(await openReplica(dirname(target.path)))).toEqual(contentOf(source));
});

test('a transfer that fails or crashes leaves the old copy, and nothing else', async () => {
  const { coordinator, source, target } = await setUp();
  const folder = dirname(target.path);
  const [before, files, crashed] = [contentOf(target), await readdir(folder), await newFolder()];
  const crash = () => cp(folder, crashed, { recursive: true }).then(() => Promise.reject(new Error('cut off')));
  await expect(takeSnapshot(target, scanOf(source, crash), coordinator, silentLogger)).rejects.toThrow('cut off');
  expect(await readdir(crashed)).toContain('metadata.mdb.snapshot');
  for (const replica of [target, await openReplica(crashed)]) {
    expect([replica.applied, contentOf(replica), await readdir(dirname(replica.path))]).toEqual([0, before, files]);
  }
});

test('a copy that the journal cannot complete is not installed', async () => {
  const { coordinator, source, term, change, target } = await setUp();
  const empty = await openReplica(await newFolder());
  await expect(takeSnapshot(target, scanOf(empty), coordinator, silentLogger)).rejects.toThrow(
    'its own copy is incomplete',
  );
  const overtake = () => change((transaction) => transaction.put(table, 0, 1)).then(() => term.trim(source.applied));
  await expect(takeSnapshot(target, scanOf(source, overtake), coordinator, silentLogger)).rejects.toThrow(
    JournalTrimmed,
  );
  expect(target.applied).toBe(0);
});
