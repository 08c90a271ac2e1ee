import { expect, test } from 'vitest';
import { statusOf } from './status.ts';

const [ten, nine, spare] = ['ds-10', 'ds-9', 'constructor'].map((name) => ({ name }));
const [leader, other] = ['a:1', 'b:1'].map((grpcAddress) => ({ grpcAddress }));
const map = { epoch: 5, servers: [ten, nine], placements: [nine, ten, nine].map(({ name }) => ({ primary: name })) };
const withSpare = { ...map, servers: [ten, nine, spare] };
const attached = (...servers) => ({ dataServers: Object.fromEntries(servers.map(({ name }) => [name, { pid: 7 }])) });

const statusWith = (changes) =>
  statusOf({
    clusterId: 'c1',
    map,
    awaitedDataServers: 3,
    presentDataServers: [ten, nine],
    presentMetadataServers: [leader],
    leader,
    description: attached(ten, nine),
    ...changes,
  });

test('a healthy cluster', () => {
  expect(statusWith({})).toEqual({
    clusterId: 'c1',
    health: 'ok',
    reason: '',
    mapEpoch: 5,
    metadataCopies: 1,
    metadataServers: [{ server: leader, role: 'active' }],
    dataServers: [
      { server: nine, state: 'up', slots: 2, usage: { pid: 7 } },
      { server: ten, state: 'up', slots: 1, usage: { pid: 7 } },
    ],
  });
});

test.each([
  ['no slot is placed', { map: { ...map, placements: [] } }, 'unavailable', /2 of 3 data servers/],
  ['no mds serves', { description: undefined }, 'unavailable', /no metadata server/],
  ['a server has joined and not attached', { description: attached(nine) }, 'unavailable', /is down: ds-10$/],
  ['a server has no slot', { map: withSpare, description: attached(ten, nine, spare) }, 'rebalancing', /constructor/],
  ['a server with no slot is down', { map: withSpare }, 'ok', /^$/],
])('when %s', (_, changes, health, reason) => {
  expect(statusWith(changes)).toMatchObject({ health, reason: expect.stringMatching(reason) });
});

test('with no active mds, a data server is up if it has joined control', () => {
  const { dataServers } = statusWith({ description: undefined, presentDataServers: [ten] });
  expect(dataServers.map(({ state }) => state)).toEqual(['down', 'up']);
});

test.each([
  [{ presentMetadataServers: [other, leader] }, ['active', 'syncing']],
  [{ presentMetadataServers: [] }, ['active']],
  [{ description: undefined }, ['syncing']],
  [{ description: undefined, presentMetadataServers: [] }, ['down']],
  [{ description: undefined, presentMetadataServers: [], leader: undefined }, []],
])('the roles with %o are %j', (changes, roles) => {
  expect(statusWith(changes).metadataServers.map(({ role }) => role)).toEqual(roles);
});
