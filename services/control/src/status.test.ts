import { expect, test } from 'vitest';
import { statusOf } from './status.ts';

const [ten, nine, spare] = ['ds-10', 'ds-9', 'constructor'].map((name) => ({ name }));
const placed = (primary, ...replicas) => ({ primary, replicas, pending: [], targets: [primary, ...replicas] });
const map = {
  epoch: 5,
  copies: 1,
  servers: [ten, nine],
  placements: [nine, ten, nine].map(({ name }) => placed(name)),
};
const withSpare = { ...map, servers: [ten, nine, spare] };
const mirrored = { ...map, copies: 2, placements: [placed('ds-9', 'ds-10'), placed('ds-10', 'ds-9')] };
const usage = { pid: 7, synchronisationSecondsLeft: 0, synchronisations: [] };

const mds = (description, isPresent = true) => ({ server: { grpcAddress: 'a:1' }, isPresent, description });
const serving = (servers, more = {}) => {
  const each = (value) => Object.fromEntries(servers.map(({ name }) => [name, value]));
  return [mds({ role: 'active', dataServers: each({ ...usage, ...more }), silentMs: each(0) })];
};
const statusWith = (changes) =>
  statusOf({
    clusterId: 'c1',
    map,
    awaitedDataServers: 3,
    presentDataServers: [ten, nine],
    metadataServers: serving([ten, nine]),
    ...changes,
  });

test('a healthy cluster', () => {
  expect(statusWith({})).toEqual({
    clusterId: 'c1',
    health: 'ok',
    reason: '',
    mapEpoch: 5,
    metadataCopies: 1,
    copies: 1,
    degradedSlots: 0,
    movingSlots: 0,
    secondsLeft: 0,
    metadataServers: [{ server: { grpcAddress: 'a:1' }, role: 'active' }],
    dataServers: [
      { server: nine, state: 'up', slots: 2, copies: 2, copiesToMove: 0, usage },
      { server: ten, state: 'up', slots: 1, copies: 1, copiesToMove: 0, usage },
    ],
  });
});

test.each([
  ['no slot is placed', { map: { ...map, placements: [] } }, 'unavailable', /2 of 3 data servers/],
  ['no mds serves', { metadataServers: [mds(undefined)] }, 'unavailable', /no metadata server/],
  ['an only copy is down', { metadataServers: serving([nine]) }, 'unavailable', /^1 of 3 slots.*ds-10$/],
  [
    'one of two copies is down',
    { map: mirrored, metadataServers: serving([nine]) },
    'degraded',
    /^2 of 2 slots.*down: ds-10$/,
  ],
  ['more copies are wanted', { map: { ...map, copies: 2 } }, 'degraded', /fewer than 2 copies$/],
  ['a server with no slot is down', { map: withSpare }, 'ok', /^$/],
])('when %s', (_, changes, health, reason) => {
  expect(statusWith(changes)).toMatchObject({ health, reason: expect.stringMatching(reason) });
});

test('a drain shows what is left to move, and how long that should take', () => {
  const copy = { name: 'ds-10', awaySinceMs: 0, sinceEpoch: 5 };
  const servers = [ten, { ...nine, isDraining: true }, { ...spare, isDraining: true }];
  const placements = [
    { ...placed('ds-9'), targets: ['ds-10'], pending: [copy] },
    { ...placed('ds-9'), targets: ['ds-10'] },
    placed('ds-10'),
  ];
  const report = { synchronisationSecondsLeft: 12, synchronisations: [{ ...copy, slot: 0, progress: 0.25 }] };
  expect(
    statusWith({ map: { ...map, servers, placements }, metadataServers: serving([ten, nine], report) }),
  ).toMatchObject({
    health: 'rebalancing',
    movingSlots: 2,
    secondsLeft: 12,
    dataServers: [{ state: 'drained' }, { state: 'draining', copiesToMove: 1.75 }, { state: 'up' }],
  });
});

test('with no active mds, a data server is up if it has joined control', () => {
  const { dataServers } = statusWith({ metadataServers: [], presentDataServers: [ten] });
  expect(dataServers.map(({ state }) => state)).toEqual(['down', 'up']);
});

test('the active mds and the standbys that have caught up count as copies', () => {
  const others = [mds({ role: 'standby' }), mds({ role: 'syncing' }), mds(undefined), mds(undefined, false)];
  const status = statusWith({ metadataServers: [...serving([ten, nine]), ...others] });
  expect(status.metadataServers.map(({ role }) => role)).toEqual(['active', 'standby', 'syncing', 'syncing', 'down']);
  expect(status.metadataCopies).toBe(2);
});
