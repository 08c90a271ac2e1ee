import { expect, onTestFinished, test, vi } from 'vitest';
import { newJournal } from '../../test/fixtures.ts';
import { ENTRY_OVERHEAD_BYTES } from '../store/journal-sizes.ts';
import { leaseSeconds } from '../store/schema.ts';
import { Roster } from './roster.ts';

async function append({ store, replica }, entries) {
  const goal = replica.applied + entries;
  for (let count = 0; count < entries; count++) {
    store.transact((transaction) => transaction.put(leaseSeconds, undefined, count));
    await store.durable();
  }
  await vi.waitUntil(() => replica.applied === goal, { timeout: 20_000 });
}

async function trimmedAfterRound({ keeper }, coordinator) {
  await keeper.round();
  return (await coordinator.journalBounds()).trimmed;
}

test('the journal is trimmed behind the standby', async () => {
  const { coordinator, openStore } = await newJournal();
  const standby = new Roster(coordinator, 'standby');
  await standby.report(0);
  const leader = await openStore();
  await append(leader, 5);
  expect(await trimmedAfterRound(leader, coordinator)).toBe(0);
  await standby.report(3);
  expect(await trimmedAfterRound(leader, coordinator)).toBe(3);
  expect(await standby.peers()).toMatchObject([{ id: 'replica', flushed: 5 }]);
});

test('the limit counts what earlier terms left, and a replica that it cuts off is no longer awaited', async () => {
  const { coordinator, openStore } = await newJournal();
  await new Roster(coordinator, 'gone').report(0);
  const first = await openStore();
  await append(first, 5);
  await first.close();

  const second = await openStore('replica', 6 * (ENTRY_OVERHEAD_BYTES + 50));
  expect(await trimmedAfterRound(second, coordinator)).toBe(0);
  await append(second, 2);
  await second.keeper.round();
  expect(await new Roster(coordinator, 'replica').peers()).toEqual([]);
  expect(await trimmedAfterRound(second, coordinator)).toBe(7);
});

test('a leader whose disk fails resigns, but only for a running standby that is ahead', async () => {
  const { coordinator, openStore } = await newJournal();
  const { replica, term, keeper } = await openStore();
  const standby = new Roster(coordinator, 'standby');
  const isHeldAfterRound = () => keeper.round().then(() => term.isHeld());
  replica.failures = 2;
  await standby.report(1);
  expect(await isHeldAfterRound()).toBe(true);

  await standby.report(0);
  const presence = new AbortController();
  onTestFinished(() => presence.abort());
  standby.announce({ grpcAddress: 'a:1', peerAddress: 'a:2' }, presence.signal);
  expect(await isHeldAfterRound()).toBe(true);
  await standby.report(1);
  await term.ended;
  expect(term.isHeld()).toBe(false);
});
