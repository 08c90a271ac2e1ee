import { EMPTY_MAP } from '@weft/cluster';
import { expect, test } from 'vitest';
import { readinessOfCopies } from './readiness.ts';

const slot = (primary, replicas, pending, targets) => ({
  primary,
  replicas,
  pending: pending.map((name) => ({ name })),
  targets,
});

test.each([
  ['it leads one slot and follows another', [slot('a', [], [], ['a']), slot('b', ['a'], [], ['b', 'a'])], 0, true],
  ['a copy is being synchronised', [slot('a', [], [], ['a']), slot('b', [], ['a'], ['b', 'a'])], 0, false],
  ['a copy has not been begun', [slot('b', [], [], ['b', 'a'])], 0, false],
  ["another server's copy is behind", [slot('a', [], ['b'], ['a', 'b'])], 0, true],
  ['it is drained', [slot('b', [], [], ['b'])], 0, true],
  ['it has no targets only because it was given up for lost', [slot('b', [], [], ['b'])], 1, false],
])('%s', (_, placements, downSinceMs, isReady) => {
  const map = { ...EMPTY_MAP, servers: [{ name: 'a', downSinceMs }], placements };
  expect(readinessOfCopies(map, 'a').isReady).toBe(isReady);
});
