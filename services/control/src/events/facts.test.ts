import { EMPTY_MAP } from '@weft/cluster';
import { expect, test } from 'vitest';
import { NO_FACTS, newsOfHealth, newsOfLeader, newsOfMap } from './facts.ts';

const server = (name, fields = {}) => ({
  name,
  storeId: name,
  nfsAddress: '192.0.2.1:2050',
  downSinceMs: 0,
  ...fields,
});
const slot = (primary, replicas = [], pending = []) => ({
  primary,
  replicas,
  pending: pending.map((name) => ({ name })),
});

/** Gives the changes that each observation shows, and checks that seeing it again shows none. */
function observer(newsOf) {
  let facts = NO_FACTS;
  return (observation) => {
    const news = newsOf(facts, observation);
    facts = JSON.parse(JSON.stringify(news.facts));
    expect(newsOf(facts, observation)).toEqual({ facts, changes: [] });
    return news.changes.map((change) => Object.values(change).join(' '));
  };
}

test('the life of a data server', () => {
  const observe = observer(newsOfMap);
  const see = (a, placements, copies = 2) =>
    observe({ ...EMPTY_MAP, copies, servers: [...(a ? [server('a', a)] : []), server('b')], placements });
  const shared = [slot('a', ['b']), slot('b', ['a'])];
  const away = [slot('b', [], ['a']), slot('b', [], ['a'])];
  const emptied = [slot('b'), slot('b')];
  expect(see({}, shared)).toEqual(['server-joined a 192.0.2.1 2050', 'server-joined b 192.0.2.1 2050']);
  expect(see({ downSinceMs: 5 }, away)).toEqual(['server-down a', 'server-promoted b 1']);
  expect(see({}, shared)).toEqual(['server-back a', 'slots-moved 1']);
  expect(see({ isDraining: true }, shared)).toEqual(['drain-started a']);
  expect(see({}, shared, 1)).toEqual(['drain-cancelled a', 'replicas-changed 1']);
  expect(see({ isDraining: true }, emptied, 1)).toEqual(['drain-started a', 'drain-finished a', 'slots-moved 1']);
  expect(see({ isDraining: true, storeId: 'new' }, emptied, 1)).toEqual(['server-joined a 192.0.2.1 2050']);
  expect(see(undefined, emptied, 1)).toEqual(['server-left a']);
});

test('every election is told, also of the same server', () => {
  const see = observer(newsOfLeader);
  const leader = (revision) => ({ nfsAddress: '[2001:db8::1]:2049', revision });
  expect([leader(4), undefined, leader(9)].map(see)).toEqual([
    ['mds-elected 2001:db8::1 2049'],
    [],
    ['mds-elected 2001:db8::1 2049'],
  ]);
});

test('the health is told when it changes, and not when only its reason does', () => {
  const see = observer(newsOfHealth);
  const rebalancing = (reason, metadataCopies) => see({ health: 'rebalancing', reason, metadataCopies });
  expect(rebalancing('9 move', 1)).toEqual(['metadata-copies-changed 1', 'health-changed rebalancing 9 move']);
  expect(rebalancing('8 move', 1)).toEqual([]);
  expect(rebalancing('7 move', 2)).toEqual(['metadata-copies-changed 2']);
});
