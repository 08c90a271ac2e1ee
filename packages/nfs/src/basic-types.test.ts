import { decode, encode } from '@weft/xdr';
import { expect, test } from 'vitest';
import { fc, hex } from '../../../test/unit/fixtures.ts';
import { nsOfTime, time, timeOfNs } from './basic-types.ts';

test.each([
  ['the epoch', 0n, '00000000 00000000 00000000'],
  ['half a second before 1970, as in RFC 8881 §3.3.1', -500_000_000n, 'ffffffff ffffffff 1dcd6500'],
  ['a nanosecond before 1970', -1n, 'ffffffff ffffffff 3b9ac9ff'],
  ['a whole second before 1970', -1_000_000_000n, 'ffffffff ffffffff 00000000'],
  ['a time after 2106', 4_294_967_296_000_000_007n, '00000001 00000000 00000007'],
])('%s', (_, ns, wire) => {
  expect(encode(time, timeOfNs(ns))).toEqual(hex(wire));
  expect(nsOfTime(decode(time, hex(wire)))).toBe(ns);
});

test('every time that a client can send keeps its nanoseconds', () => {
  fc.assert(
    fc.property(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), fc.nat(999_999_999), (seconds, nanoseconds) => {
      expect(timeOfNs(nsOfTime({ seconds, nanoseconds }))).toEqual({ seconds, nanoseconds });
    }),
  );
});
