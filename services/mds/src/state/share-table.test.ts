import { expect, test } from 'vitest';
import { fc } from '../../../../test/unit/fixtures.ts';
import { isWithin, ShareTable, unionOf } from './share-table.ts';

const ALL_MODES = [1, 2, 3].flatMap((access) => [0, 1, 2, 3].map((deny) => ({ access, deny })));
const FILES = [1, 2];

test('a request conflicts exactly when it does with one reservation, by RFC 8881 §9.7', () => {
  const step = fc.oneof(fc.tuple(fc.constantFrom(...FILES), fc.constantFrom(...ALL_MODES)), fc.nat());
  fc.assert(
    fc.property(fc.array(step, { maxLength: 20, size: 'max' }), (steps) => {
      const table = new ShareTable();
      const held = [];
      for (const step of steps) {
        if (Array.isArray(step)) held.push(table.reserve(...step));
        else for (const reservation of held.splice(step % held.length, 1)) table.release(reservation);
        for (const file of FILES) {
          const others = held.filter((each) => each.file === file).map(({ modes }) => modes);
          const clashes = ({ access, deny }) => others.some((other) => access & other.deny || deny & other.access);
          expect(ALL_MODES.filter((modes) => table.conflicts(file, modes))).toEqual(ALL_MODES.filter(clashes));
          expect(table.isReserved(file)).toBe(others.length > 0);
        }
      }
    }),
  );
});

test('an upgrade has the bits of all its opens, and a downgrade may add none', () => {
  const whole = unionOf([ALL_MODES[0], { access: 1, deny: 2 }]);
  expect(whole).toEqual({ access: 1, deny: 2 });
  expect(ALL_MODES.filter((modes) => isWithin(modes, whole))).toEqual([{ access: 1, deny: 0 }, whole]);
});
