import { expect, test } from 'vitest';
import { fc } from '../../../../test/unit/fixtures.ts';
import { SequenceWindow, WINDOW } from './sequence-window.ts';

test('it agrees with a set of every number that was seen', () => {
  const near = (centre) => fc.integer({ min: centre - 3, max: centre + 3 });
  const step = fc.oneof(near(0), near(WINDOW), near(-WINDOW), fc.integer({ min: -2 * WINDOW, max: 2 * WINDOW }));
  const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
    const window = new SequenceWindow();
    const seen = new Set();
    let sequence = 0;
    for (const each of steps) {
      sequence = Math.max(0, sequence + each);
      const isTooOld = sequence <= Math.max(...seen) - WINDOW;
      expect(window.admit(sequence)).toBe(isTooOld ? 'tooOld' : seen.has(sequence) ? 'seen' : 'new');
      seen.add(sequence);
    }
  });
  fc.assert(property);
});
