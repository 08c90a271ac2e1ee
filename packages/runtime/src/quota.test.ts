import { expect, test } from 'vitest';
import { Limits } from './limits.ts';
import { Quota } from './quota.ts';

function quotaWith(values) {
  const warnings = [];
  const limits = new Limits();
  limits.configure(values, { warn: (fields) => warnings.push(fields) });
  const quota = new Quota({ total: 'maxOwners', perClient: 'maxOwnersPerClient' }, limits);
  function takeAll(id, address, isOwed = false) {
    let taken = 0;
    for (; quota.allows({ id, address }, 1, isOwed); taken++) quota.add({ id, address }, 1);
    return taken;
  }
  return { limits, quota, warnings, takeAll };
}

test('a greedy client leaves room at its address, and a greedy address leaves room for the next', () => {
  const { quota, takeAll, limits } = quotaWith({ maxOwners: 1000, maxOwnersPerClient: 300 });
  expect([takeAll('a1', 'a'), takeAll('a2', 'a'), takeAll('a3', 'a')]).toEqual([300, 200, 0]);
  expect([takeAll('b', 'b'), takeAll('c', 'c'), takeAll('d', 'd')]).toEqual([250, 125, 63]);
  expect(limits.refusals).toMatchObject({ 'max-owners-per-client': 1, 'max-address-percent': 5, 'max-owners': 0 });
  quota.add({ id: 'a1', address: 'a' }, -300);
  expect(takeAll('a3', 'a')).toBe(81);
});

test('at 100 percent one address may have the whole total, and no more', () => {
  const { takeAll, limits } = quotaWith({ maxOwners: 10, maxAddressPercent: 100 });
  expect([takeAll('a', 'a'), takeAll('b', 'b'), limits.refusals['max-owners']]).toEqual([10, 0, 2]);
});

test('a limit that is reached again and again is logged once', () => {
  const { takeAll, warnings } = quotaWith({ maxOwners: 2 });
  for (let tries = 0; tries < 1000; tries++) takeAll('a', '192.0.2.7');
  expect(warnings).toEqual([{ client: '192.0.2.7', limit: '--max-address-percent', value: 50, of: '--max-owners' }]);
});

test('what is owed does not depend on who came first, and is bounded all the same', () => {
  const { quota, takeAll } = quotaWith({ maxOwners: 1000 });
  takeAll('early', 'early');
  const owed = ['a', 'b', 'c', 'd'].map((address) => takeAll(address, address, true));
  expect([owed, quota.obstacle({ id: 'e', address: 'e' }, 1, true)]).toEqual([[500, 500, 500, 0], 'maxOwners']);
});
