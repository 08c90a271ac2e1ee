import { expect, test } from 'vitest';
import { fc } from '../../../test/unit/fixtures.ts';
import { bitmapOf, bitsOf, difference, intersection, intersects, isSubset } from './bitmap.ts';

test('bit n is bit n mod 32 of word n / 32', () => {
  expect(bitmapOf([0, 31, 33, 96])).toEqual([0x8000_0001, 2, 0, 1]);
  expect(bitsOf([0x8000_0001, 2, 0, 1, 0])).toEqual([0, 31, 33, 96]);
  expect(bitsOf([0xffff_ffff])).toHaveLength(32);
});

test('bitmaps behave as sets, whatever empty words they end with', () => {
  const sets = fc.subarray([0, 1, 30, 31, 32, 62, 63, 64, 95, 127]);
  fc.assert(
    fc.property(sets, sets, (a, b) => {
      const [left, right] = [[...bitmapOf(a), 0], bitmapOf(b)];
      const shared = a.filter((bit) => b.includes(bit));
      expect(bitsOf(left)).toEqual(a);
      expect(intersection(left, right)).toEqual(bitmapOf(shared));
      expect(difference(left, right)).toEqual(bitmapOf(a.filter((bit) => !b.includes(bit))));
      expect(intersects(left, right)).toBe(shared.length > 0);
      expect(isSubset(left, right)).toBe(shared.length === a.length);
    }),
  );
});
