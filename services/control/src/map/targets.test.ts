import { expect, test } from 'vitest';
import { fc, range } from '../../../../test/unit/fixtures.ts';
import { planTargets } from './targets.ts';

const servers = (count, more = () => ({})) =>
  range(0, count).map((i) => ({ name: `s${i}`, zone: '', weight: 1, ...more(i) }));
const empty = (slots) => range(0, slots).map(() => []);
const plan = (rows, candidates, copies) =>
  planTargets(
    rows.map((row) => ({ targets: row, held: row })),
    candidates,
    copies,
  );
const shares = (names, candidates) => candidates.map(({ name }) => names.filter((each) => each === name).length);
const spreadOf = (counts) => Math.max(...counts) - Math.min(...counts);
const moves = (before, after) =>
  after.flatMap((row, slot) => row.filter((name) => !before[slot].includes(name))).length;
const primaries = (rows) => rows.map(([primary]) => primary);
const equalNeighbours = (rows) => rows.filter((row, slot) => row[0] === rows[(slot + 1) % rows.length][0]).length;

test('at first, any run of slots meets every server', () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 24 }), fc.integer({ min: 1, max: 3 }), (count, rounds) => {
      const led = primaries(plan(empty(count * rounds), servers(count), 1));
      for (const start of range(0, led.length - count + 1))
        expect(new Set(led.slice(start, start + count)).size).toBe(count);
    }),
  );
});

test('after any changes, copies are apart, shares are even, and planning again changes nothing', () => {
  const change = fc.record({
    members: fc.subarray(range(0, 8), { minLength: 1 }),
    copies: fc.integer({ min: 1, max: 3 }),
  });
  fc.assert(
    fc.property(fc.array(change, { minLength: 1, maxLength: 4 }), (changes) => {
      let rows = empty(60);
      for (const { members, copies } of changes) {
        const candidates = servers(8).filter((_, i) => members.includes(i));
        rows = plan(rows, candidates, copies);
        for (const row of rows)
          expect([row.length, new Set(row).size]).toEqual(Array(2).fill(Math.min(copies, members.length)));
        expect(spreadOf(shares(rows.flat(), candidates))).toBeLessThanOrEqual(1);
        expect(spreadOf(shares(primaries(rows), candidates))).toBeLessThanOrEqual(1);
        expect(plan(rows, candidates, copies)).toEqual(rows);
      }
    }),
    { numRuns: 40 },
  );
});

test.each([1, 2, 3])('with %i copies, a new server takes its share and nothing else moves', (copies) => {
  let rows = plan(empty(60), servers(copies), copies);
  for (let count = copies + 1; count <= 8; count++) {
    const grown = plan(rows, servers(count), copies);
    expect(moves(rows, grown)).toBe(Math.floor((60 * copies) / count));
    if (copies === 1) expect(equalNeighbours(grown)).toBe(0);
    rows = grown;
  }
});

test('five servers that join one leave every stretch of twelve slots on all six', () => {
  const before = plan(empty(60), servers(1), 1);
  const after = plan(before, servers(6), 1);
  expect(moves(before, after)).toBe(50);
  for (const start of range(0, 49)) expect(new Set(primaries(after).slice(start, start + 12)).size).toBe(6);
});

test.each([1, 2])('with %i copies, only the copies of a server that leaves move', (copies) => {
  const before = plan(empty(60), servers(6), copies);
  expect(moves(before, plan(before, servers(5), copies))).toBe(10 * copies);
});

test('a drain that is cancelled before anything has moved moves nothing', () => {
  const held = plan(empty(60), servers(4), 2);
  const draining = plan(held, servers(3), 2);
  expect(
    moves(
      held,
      planTargets(
        draining.map((targets, slot) => ({ targets, held: held[slot] })),
        servers(4),
        2,
      ),
    ),
  ).toBe(0);
});

test('shares follow capacity', () => {
  const candidates = servers(3, (i) => ({ weight: i + 1 }));
  expect(shares(plan(empty(60), candidates, 1).flat(), candidates)).toEqual([10, 20, 30]);
});

test('copies go to different zones where there are enough, even at the cost of even shares', () => {
  const zoned = servers(4, (i) => ({ zone: i === 3 ? 'b' : 'a' }));
  const rows = plan(plan(empty(60), zoned.slice(0, 3), 2), zoned, 2);
  expect(shares(rows.flat(), zoned)).toEqual([20, 20, 20, 60]);
  expect(shares(primaries(rows), zoned)).toEqual([15, 15, 15, 15]);
});
