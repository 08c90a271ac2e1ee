import { silentLogger, Watched } from '@weft/runtime';
import { expect, test, vi } from 'vitest';
import { parseIdMap } from './id-map.ts';
import { Identities } from './identities.ts';

const FILE = `domain: example.com
groups:
  staff: 50
users:
  alice: { uid: 1001, gid: staff, groups: [60, staff] }
  zoë: { uid: 1002, gid: 7 }
principals:
  host/backup.example.com@EXAMPLE.COM: zoë
  a.smith@PARTNER.ORG: alice
`;
const SERVICE = 'nfs/weft.example.com@EXAMPLE.COM';

const parse = (content) => parseIdMap('map.yaml', Buffer.from(content));
const identitiesOf = async (text) => new Identities(new Watched(await parse(text)), silentLogger);

test.each([
  ['alice@EXAMPLE.COM', { uid: 1001, gid: 50, groups: [60, 50] }],
  ['a.smith@PARTNER.ORG', { uid: 1001, gid: 50, groups: [60, 50] }],
  ['host/backup.example.com@EXAMPLE.COM', { uid: 1002, gid: 7, groups: [] }],
  ['alice@PARTNER.ORG', undefined],
  ['alice@example.com', undefined],
  ['Alice@EXAMPLE.COM', undefined],
  ['alice/admin@EXAMPLE.COM', undefined],
  ['alice\\@EXAMPLE.COM@PARTNER.ORG', undefined],
  ['alice@PARTNER.ORG\\@EXAMPLE.COM', undefined],
  ['host/other.example.com@EXAMPLE.COM', undefined],
  ['root@EXAMPLE.COM', undefined],
])('%s is %j', async (principal, user) => {
  expect((await identitiesOf(FILE)).userOf(principal, SERVICE)).toEqual(user);
});

test("the realms of the file replace the server's own", async () => {
  const identities = await identitiesOf(`${FILE}realms: PARTNER.ORG`);
  expect(identities.userOf('alice@PARTNER.ORG', SERVICE)).toMatchObject({ uid: 1001 });
  expect(identities.userOf('alice@EXAMPLE.COM', SERVICE)).toBeUndefined();
});

test('owners have names in the domain, and in no other', async () => {
  const identities = await identitiesOf(FILE);
  expect([identities.ownerOf('user', 1002), identities.ownerOf('group', 50), identities.ownerOf('user', 50)]).toEqual([
    'zoë@example.com',
    'staff@example.com',
    undefined,
  ]);
  const owners = ['alice@EXAMPLE.com', 'alice@partner.org', 'alice', 'staff@example.com', '@example.com'];
  expect(owners.map((owner) => identities.idOf('user', owner))).toEqual([1001, ...Array(4).fill('unknown')]);
});

test('without a domain owners are numbers, but a name in a local realm is understood', async () => {
  const identities = await identitiesOf('users: { alice: { uid: 5, gid: 5 } }');
  identities.userOf('alice@EXAMPLE.COM', SERVICE);
  expect([identities.ownerOf('user', 5), identities.idOf('user', 'alice@example.com')]).toEqual([undefined, 5]);
});

test("the system's database is asked for what the file lacks", async () => {
  const identities = await identitiesOf(`${FILE}system: true`);
  expect(await identities.userOf('root@EXAMPLE.COM', SERVICE)).toMatchObject({ uid: 0, gid: 0 });
  expect(await identities.userOf('no-such-user@EXAMPLE.COM', SERVICE)).toBeUndefined();
  const ask = () => [
    identities.idOf('group', 'root@example.com'),
    identities.idOf('user', 'no-such-user@example.com'),
    identities.ownerOf('user', 0),
  ];
  expect(ask()).toEqual(['pending', 'pending', undefined]);
  await vi.waitFor(() => expect(ask()).toEqual([0, 'unknown', 'root@example.com']), 10_000);
});

test.each([
  ['a byte-order mark', `\ufeff${FILE}`],
  ['CRLF, trailing spaces and blank lines', FILE.replaceAll('\n', '  \r\n\r\n')],
  ['UTF-16', Buffer.from(`\ufeff${FILE}`, 'utf16le')],
])('a file with %s means the same', async (_, content) => {
  expect(await parse(content)).toEqual(await parse(FILE));
});

test.each([
  ['\nrealm: A', /^map.yaml:2: unknown key 'realm'/],
  ['users:\n  a: { uid: 1 }', /^map.yaml:2: .*lacks 'gid'/],
  ['users:\n  a: { uid: -1, gid: 1 }', /^map.yaml:2: 'uid' is '-1'/],
  ['users:\n  a: { uid: 1, gid: wheel }', /^map.yaml:2: 'gid' is 'wheel'; give a number, or a name from 'groups'/],
  ['users:\n  a: { uid: 1, gid: 1 }\n  b: { uid: 1, gid: 1 }', /^map.yaml:3: the user 'a' already has the number 1/],
  ['users:\n  a@B: { uid: 1, gid: 1 }', /^map.yaml:2: .*without a realm/],
  ['groups:\n  12: 13', /^map.yaml:2: .*not a number/],
  ['principals:\n  a@B: c', /^map.yaml:2: 'c' is not under 'users'/],
  ['system: true\nprincipals:\n  host/*@B: root', /^map.yaml:3: .*a whole principal/],
  ['domain: "@example.com"', /^map.yaml:1: .*give a domain/],
])('%j is refused', async (content, message) => {
  await expect(parse(content)).rejects.toThrow(message);
});
