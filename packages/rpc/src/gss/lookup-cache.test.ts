import { expect, onTestFinished, test, vi } from 'vitest';
import { LookupCache } from './lookup-cache.ts';

test('an answer is renewed, and stands while its source fails', async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => vi.useRealTimers());
  const ask = vi.fn().mockResolvedValue(1);
  const cache = new LookupCache(ask);
  expect(await Promise.all([cache.get('a'), cache.get('a')])).toEqual([1, 1]);
  expect([cache.get('a'), ask.mock.calls.length]).toEqual([1, 1]);
  vi.advanceTimersByTime(61_000);
  ask.mockResolvedValue(2);
  expect(await cache.get('a')).toBe(2);
  vi.advanceTimersByTime(61_000);
  ask.mockRejectedValue(new Error('down'));
  expect(await cache.get('a')).toBe(2);
  await expect(cache.get('b')).rejects.toThrow('down');

  vi.advanceTimersByTime(61_000);
  ask.mockReturnValue(new Promise(() => {}));
  expect(await cache.get('a')).toBe(2);
  expect(cache.get('a')).toBe(2);
});

test('a source that hangs is asked one thing, and the queue behind it is bounded', async () => {
  const ask = vi.fn(() => new Promise(() => {}));
  const cache = new LookupCache(ask);
  for (let key = 0; key < 1000; key++) expect(cache.peek(key)).toBeUndefined();
  await expect(cache.get(1000)).rejects.toThrow('too many lookups');
  expect(ask).toHaveBeenCalledOnce();
});
