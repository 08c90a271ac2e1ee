import { silentLogger } from '@weft/runtime';
import { expect, test } from 'vitest';
import { ExportPolicy, squashed } from './export-policy.ts';

const user = (uid, gid, ...groups) => ({ uid, gid, groups });
const NOBODY = user(65534, 65534);

test.each([
  ['root', user(0, 0), NOBODY],
  ['root', user(0, 5, 6), user(65534, 5, 6)],
  ['root', user(1000, 0), user(1000, 65534)],
  ['root', user(1000, 5, 6, 0), user(1000, 5, 6, 65534)],
  ['root', user(1000, 5, 6), user(1000, 5, 6)],
  ['all', user(1000, 5, 6), NOBODY],
  ['none', user(0, 0, 0), user(0, 0, 0)],
  ['none', undefined, NOBODY],
])('--squash %s makes %j into %j', (mode, credential, expected) => {
  expect(squashed(credential, mode)).toEqual(expected);
});

const policy = (anyPort) =>
  new ExportPolicy({ allow: ['192.0.2.128/25', '2001:db8::/64'], squash: 'root', anyPort }, silentLogger);
const callFrom = (host, port) => ({ connection: { remote: { host, port } }, credential: user(0, 0) });

test.each([
  ['192.0.2.128', 1023, false],
  ['2001:db8::ffff', 700, false],
  ['192.0.2.255', 40_000, true],
])('%s port %i is admitted, and squashed, when --any-port is %s', (host, port, anyPort) => {
  expect(policy(anyPort).admit(callFrom(host, port))).toEqual(NOBODY);
});

test.each([
  ['192.0.2.127', 700, true, 'badCredential'],
  ['2001:db8:0:1::1', 700, true, 'badCredential'],
  ['', 0, true, 'badCredential'],
  ['192.0.2.128', 1024, false, 'tooWeak'],
])("'%s' port %i is refused every time when --any-port is %s, as %s", (host, port, anyPort, why) => {
  const [rules, call] = [policy(anyPort), callFrom(host, port)];
  expect(() => rules.admit(call)).toThrow(why);
  expect(() => rules.admit(call)).toThrow(why);
});

test('the users who share a connection keep their own identities', () => {
  const [rules, call] = [policy(false), callFrom('192.0.2.200', 700)];
  rules.admit(call);
  expect(rules.admit({ ...call, credential: user(7, 8) })).toEqual(user(7, 8));
});
