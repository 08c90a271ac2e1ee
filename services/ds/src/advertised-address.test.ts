import { silentLogger } from '@weft/runtime';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { AdvertisedAddress } from './advertised-address.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function setUp(advertise = 'ds.example') {
  const resolver = vi.fn().mockRejectedValue(new Error('ENOTFOUND'));
  const stop = new AbortController();
  const advertised = new AdvertisedAddress({ advertise, host: '192.0.2.1' }, resolver);
  return { resolver, stop, advertised, host: { log: silentLogger, signal: stop.signal } };
}

test('a number is never looked up', async () => {
  const { resolver, advertised, host } = setUp('2001:db8::1');
  expect(await advertised.find(host)).toBe('2001:db8::1');
  await advertised.guard('2001:db8::1', host.signal);
  expect(resolver).not.toHaveBeenCalled();
});

test('a name is waited for, in the family that the server listens in', async () => {
  const { resolver, advertised, host } = setUp();
  const found = advertised.find(host);
  await vi.advanceTimersByTimeAsync(60_000);
  resolver.mockResolvedValue(['192.0.2.7', '192.0.2.7']);
  await vi.advanceTimersToNextTimerAsync();
  expect(await found).toBe('192.0.2.7');
  expect(resolver).toHaveBeenLastCalledWith('ds.example', 4);
});

test('the wait ends when the server is stopped', async () => {
  const { stop, advertised, host } = setUp();
  const found = advertised.find(host);
  stop.abort();
  expect(await found).toBeUndefined();
});

test('a name of several servers is refused', async () => {
  const { resolver, advertised, host } = setUp();
  resolver.mockResolvedValue(['192.0.2.7', '192.0.2.8']);
  await expect(advertised.find(host)).rejects.toThrow('ds.example has the addresses 192.0.2.7, 192.0.2.8');
});

test('a server outlasts the DNS, and not a change of its address', async () => {
  const { resolver, advertised, host } = setUp();
  const onFailure = vi.fn();
  advertised.guard('192.0.2.7', host.signal).catch(({ message }) => onFailure(message));
  await vi.advanceTimersByTimeAsync(60_000);
  resolver.mockResolvedValue(['192.0.2.7']);
  await vi.advanceTimersByTimeAsync(60_000);
  expect(onFailure).not.toHaveBeenCalled();

  resolver.mockResolvedValue(['192.0.2.8']);
  await vi.advanceTimersByTimeAsync(60_000);
  expect(onFailure).toHaveBeenCalledExactlyOnceWith(expect.stringContaining('has moved from 192.0.2.7 to 192.0.2.8'));
});
