import { afterEach, expect, test, vi } from 'vitest';
import { ReclaimDelay } from './reclaim-delay.ts';

const LINUX = 'Linux NFSv4.2 node-1';

afterEach(() => vi.useRealTimers());

/** One data server of two is in the given state. */
function delayWith({ silentMs, downForMs, isDraining, graceSeconds = 90, awaitedOwners = [LINUX, 'another'] }) {
  const servers = [
    { name: 'up', downSinceMs: 0 },
    { name: 'lost', isDraining, downSinceMs: downForMs ? Date.now() - downForMs : 0 },
  ];
  const expectReclaim = vi.fn();
  const delay = new ReclaimDelay(
    { map: { servers }, silences: () => ({ up: 250, lost: silentMs }) },
    { awaitedOwners, isAwaited: (owner) => awaitedOwners.includes(owner), graceSeconds, expectReclaim },
  );
  return { delay, expectReclaim };
}

test.each([
  ['has been silent since the take-over', { silentMs: 2250 }, true],
  ['went down shortly before it', { silentMs: 2250, downForMs: 55_000 }, true],
  ['was lost during a drain', { silentMs: 9000, downForMs: 6000, isDraining: true }, true],
  ['has been silent for longer than a very short lease', { silentMs: 7000, graceSeconds: 3 }, true],
  ['is back, though the map does not say so yet', { silentMs: 250, downForMs: 5000 }, false],
  ['has been silent for longer than a renewal takes', { silentMs: 70_000 }, false],
  ['went down long before', { silentMs: 2250, downForMs: 70_000 }, false],
  ['is down since a time that is yet to come', { silentMs: 70_000, downForMs: -60_000 }, false],
])('when a data server %s', (_, state, waits) => {
  const { delay, expectReclaim } = delayWith(state);
  expect([delay.turnsAway(LINUX), delay.appliesToAny]).toEqual([waits, waits]);
  expect(expectReclaim).toHaveBeenCalledTimes(Number(waits));
});

test('only Linux clients that have something to reclaim wait', () => {
  const { delay } = delayWith({ silentMs: 2250 });
  expect([delay.turnsAway('another'), delay.turnsAway('Linux NFSv4.2 new')]).toEqual([false, false]);
  expect(delayWith({ silentMs: 2250, awaitedOwners: ['another'] }).delay.appliesToAny).toBe(false);
});

test('a server that is lost again and again holds clients up for two renewals at most', () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  const { delay } = delayWith({ silentMs: 2250 });
  vi.advanceTimersByTime(138_000);
  expect(delay.appliesToAny).toBe(true);
  vi.advanceTimersByTime(1000);
  expect(delay.appliesToAny).toBe(false);
});
