import { expect, test } from 'vitest';
import { fc } from '../../../test/unit/fixtures.ts';
import { formatEndpoint, listenError, parseEndpoint } from './endpoint.ts';

test.each([
  ['mds-1.example', 'mds-1.example', 2049],
  ['192.0.2.1:65535', '192.0.2.1', 65_535],
  ['[::1]', '::1', 2049],
  ['[2001:db8::1]:7', '2001:db8::1', 7],
  ['2001:db8::1:7', '2001:db8::1:7', 2049],
])('%s is %s, port %i', (text, host, port) => {
  expect(parseEndpoint(text, 2049)).toEqual({ host, port });
});

test.each(['', ':7', 'a:', 'a:0', 'a:65536', 'a:-1', 'a:b', 'a b', '[a]:7', '[::1', 'http://a:7', 'a:/'])(
  "'%s' is no endpoint",
  (text) => expect(parseEndpoint(text, 2049)).toBeUndefined(),
);

test('what is formatted is read back', () => {
  fc.assert(
    fc.property(fc.oneof(fc.ipV4(), fc.ipV6(), fc.domain()), fc.integer({ min: 1, max: 65_535 }), (host, port) => {
      expect(parseEndpoint(formatEndpoint({ host, port }), 0)).toEqual({ host, port });
    }),
  );
});

test.each([
  ['EADDRINUSE', /^cannot listen on \[::1\]:7: the port is in use.*--peer-port$/],
  ['EACCES', /needs privileges.*--peer-port$/],
  ['EADDRNOTAVAIL', /no such address.*--host/],
  ['EMFILE', /the words of the system$/],
])('a failure to listen with %s is explained', (code, message) => {
  const error = Object.assign(new Error('the words of the system'), { code });
  expect(listenError(error, { host: '::1', port: 7 }, '--peer-port').message).toMatch(message);
});
