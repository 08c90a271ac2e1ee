import { Door } from '@weft/cluster';
import { silentLogger } from '@weft/runtime';
import { describe, expect, test } from 'vitest';
import { fc } from '../../../../test/unit/fixtures.ts';
import { admissionOf, BASE_RULE, judge, squashed } from './rules.ts';

const user = (uid, gid, ...groups) => ({ uid, gid, groups });
const NOBODY = user(65534, 65534);
const rule = (clients, given = {}) => ({
  ...{ ...BASE_RULE, access: 'read-write', squash: 'root', security: ['sys'], anyPort: false },
  ...{ clients: clients.split(' '), ...given },
});
const origin = (host, given = {}) => ({ host, hasReservedPort: true, flavor: 'sys', encryption: 'none', ...given });

test.each([
  ['root', user(0, 0), NOBODY],
  ['root', user(0, 5, 6), user(65534, 5, 6)],
  ['root', user(1000, 0), user(1000, 65534)],
  ['root', user(1000, 5, 6, 0), user(1000, 5, 6, 65534)],
  ['root', user(1000, 5, 6), user(1000, 5, 6)],
  ['all', user(1000, 5, 6), NOBODY],
  ['none', user(0, 0, 0), user(0, 0, 0)],
  ['none', undefined, NOBODY],
])('squash: %s makes %j into %j', (squash, credential, expected) => {
  expect(squashed(credential, rule('::/0', { squash }))).toEqual(expected);
});

test('the anonymous ids stand for root, and for a call that names nobody', () => {
  const own = rule('::/0', { anonymousUid: 7, anonymousGid: 8 });
  expect([squashed(user(0, 0, 0), own), squashed(undefined, own)]).toEqual([user(7, 8, 8), user(7, 8)]);
});

describe('the rule for an origin', () => {
  const rules = [
    rule('10.0.0.0/8 2001:db8::/32'),
    rule('10.1.0.0/16', { security: ['krb5p'] }),
    rule('10.1.0.0/16', { access: 'read-only', security: ['krb5'] }),
    rule('10.2.0.0/16', { access: 'none' }),
    rule('10.2.0.9/32', { anyPort: true }),
    rule('10.3.0.0/16', { tls: 'required' }),
    rule('10.4.0.0/16', { tls: 'mutual' }),
  ];

  test.each([
    ['10.0.0.1', {}, 0, 1],
    ['::ffff:10.0.0.1', {}, 0, 1],
    ['2001:db8::1', {}, 0, 1],
    ['11.0.0.1', {}, -1, 0],
    ['10.0.0.1', { hasReservedPort: false }, -1, 0],
    ['10.1.0.1', {}, -1, 2],
    ['10.1.0.1', { flavor: 'krb5p' }, 1, 2],
    ['10.1.0.1', { flavor: 'krb5' }, 2, 2],
    ['10.2.0.1', {}, -1, 0],
    ['10.2.0.9', { hasReservedPort: false }, 4, 1],
    ['10.3.0.1', {}, -1, 1],
    ['10.3.0.1', { encryption: 'tls' }, 5, 1],
    ['10.4.0.1', { encryption: 'tls' }, -1, 1],
    ['10.4.0.1', { encryption: 'mutual' }, 6, 1],
  ])('of %s with %j is number %i, of %i that are offered, in any order', (host, given, index, offered) => {
    fc.assert(
      fc.property(fc.shuffledSubarray(rules, { minLength: rules.length }), (shuffled) => {
        const verdict = judge(shuffled, undefined, origin(host, given));
        expect([verdict.met, verdict.offered.length]).toEqual([rules[index], offered]);
      }),
      { numRuns: 5 },
    );
  });

  test('is none outside --allow', () => {
    const met = (host) => judge(rules, ['10.0.0.0/24'], origin(host)).met;
    expect([met('10.0.0.1'), met('10.0.1.1')]).toEqual([rules[0], undefined]);
  });
});

test('the door opens for whom some rule admits, within --allow', () => {
  const exports = [
    { rules: [rule('10.0.0.0/8'), rule('172.16.0.0/12', { access: 'none', anyPort: true })] },
    { rules: [rule('192.0.2.7/32 2001:db8::/32')] },
  ];
  expect(admissionOf({ exports })).toEqual({
    allow: ['10.0.0.0/8', '192.0.2.7/32', '2001:db8::/32'],
    deny: ['172.16.0.0/12'],
    anyPort: false,
  });
  expect(admissionOf({ exports, within: ['10.9.0.0/16', '192.0.2.0/24'] }).allow).toEqual([
    '192.0.2.7/32',
    '10.9.0.0/16',
  ]);
});

test('the door opens for just the addresses that some export has a rule for', () => {
  const network = fc
    .tuple(fc.nat(15), fc.integer({ min: 28, max: 32 }))
    .map(([host, length]) => `10.0.0.${host & -(2 ** (32 - length))}/${length}`);
  const rules = fc
    .uniqueArray(fc.tuple(network, fc.constantFrom('none', 'read-only')), { selector: ([each]) => each, maxLength: 4 })
    .map((pairs) => ({ rules: pairs.map(([clients, access]) => rule(clients, { access })) }));
  fc.assert(
    fc.property(
      fc.array(rules, { maxLength: 3 }),
      fc.option(fc.array(network, { maxLength: 2 }), { nil: undefined }),
      (exports, within) => {
        const door = new Door(silentLogger);
        door.set(admissionOf({ exports, within }));
        for (let last = 0; last <= 16; last++) {
          const host = `10.0.0.${last}`;
          expect(door.allows(host), host).toBe(exports.some((each) => judge(each.rules, within, origin(host)).met));
        }
      },
    ),
    { numRuns: 300 },
  );
});
