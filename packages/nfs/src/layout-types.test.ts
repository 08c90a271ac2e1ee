import { encode } from '@weft/xdr';
import { expect, test } from 'vitest';
import { hex } from '../../../test/unit/fixtures.ts';
import { fileDevice, fromNetworkAddress, toNetworkAddress } from './layout-types.ts';

test.each([
  ['192.0.2.7', 2049, 'tcp', '192.0.2.7.8.1'],
  ['192.0.2.7', 255, 'tcp', '192.0.2.7.0.255'],
  ['2001:db8::1', 65_535, 'tcp6', '2001:db8::1.255.255'],
  ['::ffff:192.0.2.7', 256, 'tcp6', '::ffff:192.0.2.7.1.0'],
])('%s, port %i, is the universal address %s %s', (host, port, netid, address) => {
  expect(toNetworkAddress({ host, port })).toEqual({ netid, address });
  expect(fromNetworkAddress({ netid, address })).toEqual({ host, port });
});

test.each(['', '::1', '::1.8', '192.0.2.7:2049'])("'%s' is no universal address", (address) => {
  expect(fromNetworkAddress({ netid: 'tcp', address })).toBeUndefined();
});

test('a device is stripe indices, then a list of addresses for each server', () => {
  const device = { stripes: [0, 0], servers: [[toNetworkAddress({ host: '::1', port: 2049 })]] };
  expect(encode(fileDevice, device)).toEqual(
    hex('00000002 00000000 00000000  00000001  00000001  00000004 74637036  00000007 3a3a312e 382e3100'),
  );
});
