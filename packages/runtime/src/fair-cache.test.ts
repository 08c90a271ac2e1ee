import { expect, test } from 'vitest';
import { FairCache } from './fair-cache.ts';

const numbers = (count) => Array.from({ length: count }, (_, index) => index);

test('a greedy owner loses its oldest, and a modest one nothing', () => {
  const cache = new FairCache(64);
  for (const each of numbers(10)) cache.set('modest', `${each}`, each);
  for (const each of numbers(1000)) cache.set('greedy', `${each}`, each);
  const kept = (owner) => numbers(1000).flatMap((each) => cache.get(owner, `${each}`) ?? []);
  expect(kept('modest')).toEqual(numbers(10));
  const ofGreedy = kept('greedy');
  expect(ofGreedy).toEqual(numbers(1000).slice(-ofGreedy.length));
  expect(ofGreedy.length).toSatisfy((count) => count >= 46 && count <= 54);
});

test('many owners of one entry each stay within the capacity, and the latest are kept', () => {
  const cache = new FairCache(64);
  for (const each of numbers(1000)) cache.set(`${each}`, 'key', each);
  const kept = numbers(1000).flatMap((each) => cache.get(`${each}`, 'key') ?? []);
  expect(kept).toEqual(numbers(1000).slice(-kept.length));
  expect(kept.length).toSatisfy((count) => count >= 56 && count <= 64);
});
