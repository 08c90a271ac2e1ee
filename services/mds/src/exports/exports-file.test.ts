import { expect, test } from 'vitest';
import { parseExports } from './exports-file.ts';

const defaults = { squash: 'root', security: ['sys', 'none'], anyPort: false };
const parse = (text, context = {}) => parseExports('exports.yaml', Buffer.from(text), { defaults, ...context });

const FILE = `# Teams
version: 1
exports:
  - path: /teams/röd/
    create: { uid: 1000, gid: 100, mode: 02770 }
    rules:
      - clients: &office [192.0.2.0/24, "2001:DB8::/64"]
        access: read-write
        squash: all
        anonymousUid: 7
        anonymousGid: 8
        security: [krb5p, sys]
        tls: required
        anyPort: yes
      - clients: ::ffff:192.0.2.9
        access: none
  - path: /
    rules:
      - clients: *office
`;
const OFFICE = ['192.0.2.0/24', '2001:db8::/64'];
const USUAL = { ...defaults, access: 'read-only', anonymousUid: 65534, anonymousGid: 65534, tls: 'optional' };
const MEANING = [
  {
    path: '/teams/röd',
    create: { uid: 1000, gid: 100, mode: 0o2770 },
    rules: [
      {
        ...{ clients: OFFICE, access: 'read-write', squash: 'all', anonymousUid: 7, anonymousGid: 8 },
        ...{ security: ['krb5p', 'sys'], tls: 'required', anyPort: true },
      },
      { ...USUAL, clients: ['192.0.2.9/32'], access: 'none' },
    ],
  },
  { path: '/', create: { uid: 0, gid: 0, mode: 0o1777 }, rules: [{ ...USUAL, clients: OFFICE }] },
];

test.each([
  ['as UTF-8', FILE],
  ['with a byte-order mark', `\ufeff${FILE}`],
  ['as UTF-16', Buffer.from(`\ufeff${FILE}`, 'utf16le')],
  ['as big-endian UTF-16 without a mark', Buffer.from(FILE, 'utf16le').swap16()],
  ['with CRLF', FILE.replaceAll('\n', '\r\n')],
  ['with trailing white space and blank lines', `\n\n${FILE.replaceAll('\n', ' \t\u00a0\n \n')}`],
  ['with no last line end', FILE.trimEnd()],
  ['as a marked document', `---\n${FILE}...\n`],
])('a file means the same %s', async (_, text) => {
  expect(await parse(text)).toEqual(MEANING);
});

test.each([
  ['tls: required', 'tsl: required', "13: unknown key 'tsl'; the keys here are clients, access,"],
  ['anyPort', 'anyport', "14: unknown key 'anyport'"],
  ['exports:', 'export:', "3: unknown key 'export'"],
  ['        tls: required', '    tls: required', '13: '],
  ['        anyPort', '      - anyPort', "14: an entry of 'rules' lacks 'clients'"],
  ['      - clients: ::', '        clients: ::', '15: Map keys must be unique'],
  ['tls: required', 'tls:', "13: 'tls' is empty; give one of optional, required, mutual"],
  ['tls: required', 'tls:required', '13: '],
  ['tls: required', '\u00a0tls: required', "13: unknown key '<U+A0>tls'"],
  ['tls: required', '<<: { tls: required }', "13: unknown key '<<'"],
  ['access: read-write', 'access: rw', "8: 'access' is 'rw'; give one of read-only, read-write, none"],
  ['[krb5p, sys]', '[]', "12: 'security' is a list; give one with something in it"],
  ['[krb5p, sys]', 'krb5p:sys', "12: 'security' is 'krb5p:sys'; give one of none, sys, krb5"],
  ['Uid: 7', 'Uid: 010', "10: 'anonymousUid' is '010'; give a whole number"],
  ['Uid: 7', 'Uid: -2', "10: 'anonymousUid' is '-2'"],
  ['02770', '420', "5: 'mode' is '420'; give an octal mode"],
  ['192.0.2.0/24', '192.0.2.7/24', 'give 192.0.2.7 for the host, or 192.0.2.0/24 for its network'],
  ['192.0.2.0/24', '10.1/16', "7: an entry of 'clients' is '10.1/16'"],
  ['192.0.2.0/24', '192.0.2.010', "7: an entry of 'clients' is '192.0.2.010'"],
  ['192.0.2.0/24', 'office.example', "7: an entry of 'clients' is 'office.example'"],
  ['::ffff:192.0.2.9', '192.0.2.0/24', '15: an earlier rule is also for 192.0.2.0/24 with security sys'],
  ['*office', '*ofice', '19: nothing is named &ofice'],
  ['path: /\n', 'path: //teams/röd\n', '17: /teams/röd is exported twice'],
  ['path: /\n', 'path: /teams/..\n', "17: 'path' is '/teams/..'"],
  ['path: /\n', 'path: teams\n', "17: 'path' is 'teams'"],
  ['version: 1', 'version: 2\nshares: []', '2: this Weft reads version 1 of the exports file'],
  ['  - path: /\n', '---\n  - path: /\n', '17: a second document starts here'],
  ['    rules:\n      - clients: *', '\trules:\n      - clients: *', '18: Tabs are not allowed'],
  [FILE, '', "1: the file is empty; give lines like 'key: value'"],
])('%j written as %j is refused with its line and cause', async (right, wrong, message) => {
  const error = await parse(FILE.replace(right, wrong)).catch((error) => error);
  expect(error.message).toMatch(/^exports\.yaml:\d+: /);
  expect(error.message).toContain(message);
});

test('a file in a Windows code page is refused at the line that shows it', async () => {
  await expect(parse(Buffer.from(FILE, 'latin1'))).rejects.toThrow('exports.yaml:4: this is not UTF-8 or UTF-16');
});

test('a rule that the server lacks the means for is refused', async () => {
  const lackFor = ({ tls }) => (tls === 'required' ? 'no certificate' : undefined);
  await expect(parse(FILE, { lackFor })).rejects.toThrow('exports.yaml:7: no certificate');
});
