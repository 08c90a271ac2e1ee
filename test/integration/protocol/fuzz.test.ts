import { expect, test } from 'vitest';
import { fuzz, SURFACES } from '../../fuzz/fuzz.ts';

test('mutations at every surface get answers, and do no harm', async () => {
  // Other tests share the machine. It is still less than the time after which the mds closes an unfinished record.
  const { outcomes } = await fuzz({ seed: 1, mutations: 5000, patienceMs: 18_000 });
  const totals = Object.keys(SURFACES).map((name) => outcomes[name].total);
  expect([totals.includes(0), totals.reduce((sum, total) => sum + total)]).toEqual([false, 5000]);
  const seen = Object.values(outcomes).flatMap(({ counts }) => Object.keys(counts));
  expect(seen).toEqual(
    expect.arrayContaining([
      'OK',
      'BADXDR',
      'granted',
      'refused at its mark',
      'closed unfinished',
      'replay ignored',
      'handshake ended',
      'rejected',
    ]),
  );
}, 180_000);
