import { expect, test } from 'vitest';
import { fc, range } from '../../../test/unit/fixtures.ts';
import { Striping } from './striping.ts';

const MIB = 1024 * 1024;

/** Deals out a file one byte at a time. Each slot's component is the list of the file offsets that it got. */
const dealtFiles = fc
  .tuple(fc.integer({ min: 1, max: 6 }), fc.integer({ min: 1, max: 5 }), fc.nat(), fc.nat(90))
  .map(([slots, stripeUnitBytes, first, size]) => {
    const firstSlot = first % slots;
    const components = range(0, slots).map(() => []);
    const locations = [];
    for (let slot = firstSlot; locations.length < size; slot = (slot + 1) % slots) {
      for (let room = stripeUnitBytes; room > 0 && locations.length < size; room--) {
        const position = components[slot].push(locations.length) - 1;
        locations.push({ slot, position, room });
      }
    }
    return { striping: new Striping({ slots, stripeUnitBytes }), firstSlot, size, components, locations };
  });

test('every byte is where dealing them out puts it', () => {
  fc.assert(
    fc.property(dealtFiles, ({ striping, firstSlot, size, locations }) => {
      expect(range(0, size).map((offset) => striping.locate(firstSlot, BigInt(offset)))).toEqual(locations);
    }),
  );
});

test("a file's size gives each component's length, and that the end of its last byte", () => {
  fc.assert(
    fc.property(dealtFiles, ({ striping, firstSlot, size, components }) => {
      components.forEach((offsets, slot) => {
        expect(striping.componentLength(firstSlot, slot, BigInt(size))).toBe(offsets.length);
        expect(striping.fileEnd(firstSlot, slot, offsets.length)).toBe(BigInt((offsets.at(-1) ?? -1) + 1));
      });
    }),
  );
});

test('a range has the slots of its bytes, each once', () => {
  fc.assert(
    fc.property(dealtFiles, fc.nat(90), ({ striping, firstSlot, size, locations }, start) => {
      const slots = new Set(locations.slice(start).map(({ slot }) => slot));
      expect(striping.slotsBetween(firstSlot, BigInt(start), BigInt(size))).toEqual([...slots]);
    }),
  );
});

test('the last byte of the largest file, worked by hand', () => {
  // It is in unit 2^43 - 1, which is in row 2^31 - 1 and the last of 4096 columns.
  const striping = new Striping({ slots: 4096, stripeUnitBytes: MIB });
  expect(striping.locate(5, 2n ** 63n - 2n)).toEqual({ slot: 4, position: 2 ** 51 - 2, room: 2 });
  expect(striping.fileEnd(5, 4, 2 ** 51 - 1)).toBe(2n ** 63n - 1n);
  expect(striping.componentLength(5, 5, 2n ** 63n - 1n)).toBe(2 ** 51);
  expect(striping.slotsBetween(5, 0n, 2n ** 63n - 1n)).toHaveLength(4096);
});

test('up to 2^63 the slot is exact, and a position is exact or plainly too large', () => {
  const offsets = fc.tuple(fc.bigInt(50n, 63n), fc.bigInt(1n, 2n ** 33n)).map(([power, less]) => 2n ** power - less);
  const [slotCounts, units] = [fc.constantFrom(1n, 7n, 60n, 4096n), fc.constantFrom(2n ** 16n, 2n ** 20n, 2n ** 26n)];
  fc.assert(
    fc.property(offsets, slotCounts, units, (offset, slots, unit) => {
      const striping = new Striping({ slots: Number(slots), stripeUnitBytes: Number(unit) });
      const { slot, position, room } = striping.locate(Number(slots - 1n), offset);
      const exact = (offset / (unit * slots)) * unit + (offset % unit);
      expect([slot, room]).toEqual([(offset / unit + slots - 1n) % slots, unit - (offset % unit)].map(Number));
      if (exact >= 2n ** 53n) return void expect(position).toBeGreaterThan(Number.MAX_SAFE_INTEGER);
      expect(BigInt(position)).toBe(exact);
      expect(striping.fileEnd(Number(slots - 1n), slot, position + 1)).toBe(offset + 1n);
    }),
    { numRuns: 500 },
  );
});
