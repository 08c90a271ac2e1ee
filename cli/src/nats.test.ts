import { expect, test } from 'vitest';
import { natsUrls } from './nats.ts';

test('URLs get their scheme and their port', () => {
  expect(natsUrls('host, tls://u:p%40@[::1]/,nats://token@192.0.2.1:80', ['nats://first:1'])).toEqual([
    'nats://first:1',
    'nats://host:4222',
    'tls://u:p%40@[::1]:4222',
    'nats://token@192.0.2.1:80',
  ]);
});

test.each(['', 'a,', 'http://host', 'nats://', 'host:99999', 'host/path', 'host?x', 'nats://u:50%@host', 'a b'])(
  "'%s' is refused",
  (text) => expect(() => natsUrls(text)).toThrow('Give URLs like'),
);
