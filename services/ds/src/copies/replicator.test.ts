import { EventEmitter } from 'node:events';
import { expect, test } from 'vitest';
import { Agreement } from './agreement.ts';
import { Replicator } from './replicator.ts';

const pending = (name, awaySinceMs) => ({ name, awaySinceMs, isNew: false, sinceEpoch: 0 });
const placements = [
  { primary: 'self', replicas: ['replica'], pending: [pending('filling', 0), pending('away', 1)] },
  { primary: 'leader', replicas: ['self', 'fellow'], pending: [] },
  { primary: 'stranger', replicas: [], pending: [] },
];

function verifierChangesOnConnect(name, hasRestarted) {
  const peers = new EventEmitter();
  const holdings = { name: 'self', map: { placements } };
  const replicator = new Replicator({ peers, holdings, agreement: new Agreement() });
  const before = replicator.verifier;
  peers.emit('connect', name, hasRestarted);
  return replicator.verifier !== before;
}

test.each(['replica', 'filling', 'away'])('the restart of a copy changes the verifier: %s', (name) => {
  expect([true, false].map((hasRestarted) => verifierChangesOnConnect(name, hasRestarted))).toEqual([true, false]);
});

test.each(['leader', 'fellow', 'stranger'])(
  'the restart of a server that took no write from here does not: %s',
  (name) => {
    expect(verifierChangesOnConnect(name, true)).toBe(false);
  },
);
