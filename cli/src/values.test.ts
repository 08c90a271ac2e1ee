import { InvalidArgumentError } from 'commander';
import { describe, expect, test } from 'vitest';
import * as values from './values.ts';

const parsers = { ...values, endpoint: values.endpoint(2049) };

describe.each([
  ['port', { 0: 0, ' 2049 ': 2049, 65535: 65_535 }, ['', '65536', '-1', '1.5', '1e3', '0x10', '2,049', '80x']],
  ['replicas', { 1: 1, 3: 3 }, ['0', '4', 'one']],
  [
    'ipAddress',
    { ' 192.0.2.1 ': '192.0.2.1', '[::1]': '::1', '2001:DB8:0:0::1': '2001:db8::1', '::ffff:192.0.2.1': '192.0.2.1' },
    ['', 'localhost', '192.0.2', '192.0.2.010', '192.0.2.1:2049', '192.0.2.0/24', 'fe80::1%eth0'],
  ],
  ['reachableAddress', { '[::1]': '::1' }, ['0.0.0.0', '::', 'ds']],
  [
    'addressOrName',
    { ' ds-0.storage.svc ': 'ds-0.storage.svc', '0.ds.': '0.ds.', '[::1]': '::1', '192.0.2.1': '192.0.2.1' },
    ['', '10.1', '192.0.2.010', '0x7f000001', 'ds:2049', 'a..b', '$(POD_NAME).svc'],
  ],
  [
    'stripeUnit',
    { 65536: 65_536, '64k': 65_536, '512KB': 524_288, '1Mi': 1_048_576, '4 MiB': 4_194_304, '64M': 67_108_864 },
    ['', '0', '1', '32K', '128M', '3M', '1.5M', '1G', 'M'],
  ],
  ['serverName', { 'rack_1.ds-2': 'rack_1.ds-2' }, ['', '-a', '..', 'a/b', 'a b', 'a\n', 'a'.repeat(129)]],
  ['path', { ' my data ': ' my data ' }, ['', '  ']],
  ['endpoint', { ' mds ': { host: 'mds', port: 2049 }, '[::1]:7': { host: '::1', port: 7 } }, ['', 'mds:/', 'mds:0']],
  [
    'controlAddresses',
    { 'a, b:1,': ['a:7490', 'b:1'], '::1 [::2]:3': ['[::1]:7490', '[::2]:3'] },
    ['', ' , ', 'a,b:x', 'http://a'],
  ],
  [
    'etcdUrls',
    {
      'a,b:1': ['http://a:2379', 'http://b:1'],
      'https://a/ http://b:80/': ['https://a:2379', 'http://b:80'],
      '[::1],http://[::1]:7': ['http://[::1]:2379', 'http://[::1]:7'],
    },
    ['', 'ftp://a', 'http://', 'http://a/v3', 'http://me:secret@a', 'a:99999', 'http://a:2379?x=1', 'http://a:2379#x'],
  ],
  [
    'networks',
    { '192.0.2.0/24,0.0.0.0/0': ['192.0.2.0/24', '0.0.0.0/0'], '192.0.2.1 ::1': ['192.0.2.1/32', '::1/128'] },
    ['', '*', '10.1/16', '192.0.2.0/', '192.0.2.0/33', '::/129', '192.0.2.0/255.255.255.0', 'fe80::%eth0/64'],
  ],
])('%s', (name, accepted, refused) => {
  test.each(Object.entries(accepted))('reads %j', (text, value) => {
    expect(parsers[name](text)).toEqual(value);
  });

  test.each(refused)('refuses %j, and says what to give', (text) => {
    expect(() => parsers[name](text)).toThrow(InvalidArgumentError);
    expect(() => parsers[name](text)).toThrow(/(give|use) .+\.$/i);
  });
});

test('a repeated flag adds to its list', () => {
  expect(values.networks('::1', values.networks('192.0.2.0/24'))).toEqual(['192.0.2.0/24', '::1/128']);
});
