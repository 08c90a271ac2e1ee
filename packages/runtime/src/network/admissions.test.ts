import { expect, onTestFinished, test, vi } from 'vitest';
import { range } from '../../../../test/unit/fixtures.ts';
import { silentLogger } from '../log.ts';
import { Admissions } from './admissions.ts';
import { LOBBY_BOUNDS, LOBBY_MS, Lobby } from './lobby.ts';

function port(total, perAddress) {
  const [closed, reached] = [[], []];
  const admissions = new Admissions(
    () => ({ total, perAddress }),
    (bound) => reached.push(bound),
  );
  const admit = (name) => admissions.admit(name[0], () => closed.push(name));
  return { admit, closed, reached };
}

test('an address at its limit is refused until one of its own leaves, once', () => {
  const { admit, reached } = port(10, 2);
  const [first] = ['a1', 'a2'].map(admit);
  expect([admit('a3'), reached]).toEqual([undefined, ['perAddress']]);
  first.leave();
  first.leave();
  expect(['b1', 'a4', 'a5'].map((name) => admit(name) !== undefined)).toEqual([true, true, false]);
});

test('on a full port, the address with the most gives way until the shares are even, unused connections first', () => {
  const { admit, closed } = port(4, 4);
  for (const name of ['a1', 'a2', 'a3']) admit(name).settle();
  admit('a4');
  expect(['b1', 'b2', 'b3', 'a5'].map((name) => admit(name) !== undefined)).toEqual([true, true, false, false]);
  expect(closed).toEqual(['a4', 'a1']);
});

test('among many addresses with one each, only a connection that was never used gives way', () => {
  const { admit, closed } = port(2, 2);
  admit('a1').settle();
  admit('b1');
  admit('c1').settle();
  expect([admit('d1'), closed]).toEqual([undefined, ['b1']]);
});

test('a lobby is bounded, and closes those who stay', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const lobby = new Lobby(silentLogger);
  const close = vi.fn();
  const exits = range(0, LOBBY_BOUNDS.perAddress + 1).map(() => lobby.enter('a', close));
  expect(exits.indexOf(undefined)).toBe(LOBBY_BOUNDS.perAddress);
  exits[0]();
  vi.advanceTimersByTime(LOBBY_MS - 1);
  expect(close).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(close).toHaveBeenCalledTimes(LOBBY_BOUNDS.perAddress - 1);
});
