import { EMPTY_MAP } from '@weft/cluster';
import { expect, test } from 'vitest';
import { fc, range } from '../../../test/unit/fixtures.ts';
import { firstPlacements, JoinRefused, withServer } from './placement.ts';

const plan = { slots: 4, dataServers: 2 };
const server = (name, more) => ({ name, storeId: name, nfsAddress: `${name}:1`, peerAddress: `${name}:2`, ...more });
const mapOf = (...servers) => servers.reduce((map, each) => withServer(map, each, plan), EMPTY_MAP);
const placed = mapOf(server('ds-10'), server('ds-9'));

test('shares are even, any run of slots meets every server, and the order of joining does not count', () => {
  const someNames = fc.shuffledSubarray(range(1, 25).map(String), { minLength: 1 });
  fc.assert(
    fc.property(someNames, fc.integer({ min: 24, max: 100 }), (names, slots) => {
      const primaries = firstPlacements(names, slots).map(({ primary }) => primary);
      const shares = names.map((name) => primaries.filter((primary) => primary === name).length);
      expect(primaries).toHaveLength(slots);
      expect(Math.max(...shares) - Math.min(...shares)).toBeLessThanOrEqual(1);
      for (const start of range(0, slots - names.length + 1)) {
        expect(new Set(primaries.slice(start, start + names.length)).size).toBe(names.length);
      }
      expect(firstPlacements(names.toSorted(), slots)).toEqual(firstPlacements(names, slots));
    }),
  );
});

test('slots are placed when enough different servers have joined', () => {
  expect(mapOf(server('a'), server('a'))).toEqual({ epoch: 1, servers: [server('a')], placements: [] });
  expect(placed.placements.map(({ primary }) => primary)).toEqual(['ds-9', 'ds-10', 'ds-9', 'ds-10']);
});

test('lowering --data-servers places the slots on those that are there', () => {
  expect(withServer(mapOf(server('a')), server('a'), { ...plan, dataServers: 1 }).placements).toHaveLength(4);
});

test('a server that joins again as it was changes nothing', () => {
  expect(withServer(placed, server('ds-9'), plan)).toBe(placed);
});

test.each([
  ['a new NFS address', server('ds-9', { nfsAddress: 'elsewhere:1' }), 2],
  ['a new peer address', server('ds-9', { peerAddress: 'elsewhere:2' }), 2],
  ['a late server', server('ds-1'), 3],
])('%s makes a new map and moves no slot', (_, joining, count) => {
  const map = withServer(placed, joining, plan);
  expect(map).toMatchObject({ epoch: placed.epoch + 1, placements: placed.placements, servers: { length: count } });
  expect(map.servers).toContainEqual(joining);
});

test('an emptied disk may take the name of a server only while that holds no slot', () => {
  expect(() => withServer(placed, server('ds-9', { storeId: 'new' }), plan)).toThrow(JoinRefused);
  expect(mapOf(server('a'), server('a', { storeId: 'new' })).servers).toEqual([server('a', { storeId: 'new' })]);
});
