import { expect, test } from 'vitest';
import { fuzz } from '../../fuzz/fuzz.ts';

test('made-up calls of every version get answers, and do no harm', async () => {
  const { outcomes } = await fuzz(1, 4000, 20_000);
  expect(outcomes.total).toBe(4000);
  expect(Object.keys(outcomes.counts)).toEqual(expect.arrayContaining(['OK', 'BADXDR', 'granted', 'record refused']));
}, 120_000);
