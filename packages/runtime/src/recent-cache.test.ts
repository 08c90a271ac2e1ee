import { expect, test } from 'vitest';
import { fc, range } from '../../../test/unit/fixtures.ts';
import { RecentCache } from './recent-cache.ts';

test('it may forget, but never returns a replaced or deleted value', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('get', 'set', 'delete'), fc.nat(6)), { maxLength: 100, size: 'max' });
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 10 }), steps, (capacity, steps) => {
      const [cache, model] = [new RecentCache(capacity), new Map()];
      steps.forEach(([action, key], value) => {
        for (const target of [cache, model]) target[action](key, value);
        if (action === 'get') expect([model.get(key), undefined]).toContain(cache.get(key));
      });
      for (const key of range(0, 7)) expect([model.get(key), undefined]).toContain(cache.get(key));
    }),
  );
});

test('it keeps what is in use and what is new, and nothing from beyond its capacity', () => {
  const cache = new RecentCache(10);
  cache.set('in use', 0);
  for (const key of range(0, 100)) {
    cache.set(key, key);
    expect(cache.get('in use')).toBe(0);
  }
  expect(range(0, 91).filter((key) => cache.get(key) !== undefined)).toEqual([]);
  expect(cache.get(99)).toBe(99);
});
