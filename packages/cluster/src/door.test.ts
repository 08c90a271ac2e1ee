import { silentLogger } from '@weft/runtime';
import { expect, test } from 'vitest';
import { Door } from './door.ts';

function door(anyPort) {
  const made = new Door(silentLogger);
  made.set({ allow: ['192.0.2.128/25', '2001:db8::/64'], deny: ['192.0.2.130/31'], anyPort });
  return made;
}
const callFrom = (host, port) => ({ connection: { remote: { host, port }, encryption: 'none' }, flavor: 'sys' });

test.each([
  ['192.0.2.128', 1023, false],
  ['2001:db8::ffff', 700, false],
  ['192.0.2.255', 40_000, true],
])('%s port %i is admitted when --any-port is %s', (host, port, anyPort) => {
  expect(door(anyPort).admit(callFrom(host, port))).toMatchObject({ host, hasReservedPort: !anyPort, flavor: 'sys' });
});

test.each([
  ['192.0.2.127', 700, true, 'badCredential'],
  ['2001:db8:0:1::1', 700, true, 'badCredential'],
  ['192.0.2.131', 700, true, 'badCredential'],
  ['', 0, true, 'badCredential'],
  ['192.0.2.128', 1024, false, 'tooWeak'],
])("'%s' port %i is refused every time when --any-port is %s, as %s", (host, port, anyPort, why) => {
  const [rules, call] = [door(anyPort), callFrom(host, port)];
  expect(() => rules.admit(call)).toThrow(why);
  expect(() => rules.admit(call)).toThrow(why);
});

test('the calls that share a connection keep their own flavours', () => {
  const [rules, call] = [door(false), callFrom('192.0.2.200', 700)];
  const strong = rules.admit({ ...call, flavor: 'krb5p' });
  expect(rules.admit(call).flavor).toBe('sys');
  expect(rules.admit(call).key).not.toBe(strong.key);
});

test('new rules bind a connection that was admitted', () => {
  const [rules, call] = [door(false), callFrom('192.0.2.200', 700)];
  rules.admit(call);
  rules.set({ allow: ['192.0.2.0/25'], deny: [], anyPort: false });
  expect(() => rules.admit(call)).toThrow('badCredential');
});
