import { expect, test } from 'vitest';
import { trimPoint } from './trim-point.ts';

const away = (flushed) => ({ id: '', flushed });
const running = (flushed) => ({ id: '', flushed, addresses: { grpcAddress: '', peerAddress: '' } });

test.each([
  ['a lone replica waits for nobody', [], 0, 100],
  ['the second copy is awaited', [running(40)], 0, 40],
  ['even while it is away', [away(40)], 0, 40],
  ['a third that is away is not', [running(70), away(40)], 0, 70],
  ['a third that runs is', [running(70), running(40)], 0, 40],
  ["a standby that is ahead does not spare the leader's own disk", [running(120)], 0, 100],
  ['the limit overrides the others', [running(40)], 60, 60],
  ["but never the leader's own disk", [running(40)], 110, 100],
])('%s', (_, peers, overflow, expected) => {
  expect(trimPoint(100, peers, overflow)).toBe(expected);
});
