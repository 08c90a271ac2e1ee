import { expect, test } from 'vitest';
import { EMPTY_MAP } from './cluster-map.ts';
import { nextGeneration, wasMissedByRestore } from './generations.ts';

const NOW_MS = Date.UTC(2030, 0);
const REACHED = { epoch: 7, fileId: 100, journalIndex: 500 };

test('a second attempt at a restore starts its journal after the first one', () => {
  const [first, second] = [nextGeneration(REACHED, NOW_MS), nextGeneration(REACHED, NOW_MS + 1000)];
  expect(second.journalIndex).toBeGreaterThan(first.journalIndex);
  expect(nextGeneration(second, NOW_MS)).toMatchObject({ epoch: 2 ** 21, fileId: 2 ** 41 });
});

test('a server that one restore missed is still known for that after another', () => {
  const current = { ...EMPTY_MAP, epoch: 2 ** 21 + 1, restoredFromEpochs: [7, 2 ** 20 + 3] };
  const missed = [0, 7, 9, 2 ** 20 + 3, 2 ** 20 + 4, 2 ** 21].filter((epoch) =>
    wasMissedByRestore({ ...EMPTY_MAP, epoch }, current),
  );
  expect(missed).toEqual([9, 2 ** 20 + 4]);
});
