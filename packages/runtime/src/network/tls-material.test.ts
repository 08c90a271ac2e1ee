import { createPrivateKey } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { expect, test, vi } from 'vitest';
import { authorities, recordingHost } from '../../../../test/unit/tls-fixtures.ts';
import { secretIn } from './secret-file.ts';
import { TlsMaterial } from './tls-material.ts';

const [ours, theirs] = authorities();
const textsOf = (files) =>
  Object.fromEntries(Object.entries(files).map(([name, path]) => [name, readFileSync(path, 'utf8')]));
const good = textsOf(ours.issue({ trusts: [ours, theirs] }));
const read = (texts) => new TlsMaterial({ cert: 'cert', key: 'key', ca: 'ca' }, (name) => Buffer.from(texts[name]));

test.each([
  ['a byte-order mark', (text) => `\ufeff${text}`],
  ['CRLF', (text) => text.replaceAll('\n', '\r\n')],
  ['UTF-16LE with a mark', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['UTF-16BE with none', (text) => Buffer.from(text, 'utf16le').swap16()],
  ['spaces and blank lines', (text) => `\n  ${text.replaceAll('\n', ' \t\n\n  ')}`],
  ['no last newline', (text) => text.trimEnd()],
])('%s makes no difference', (_, save) => {
  const material = read({ cert: save(good.cert), key: save(good.key), ca: save(good.ca) });
  expect(material.pem()).toEqual(good);
  expect(secretIn('token', Buffer.from(save('pass wörd\n')))).toBe('pass wörd');
});

test('one file may hold the key, the certificate and comments', () => {
  const both = `subject=holder\n${good.key}# and now\n${good.cert}`;
  expect(read({ ...good, cert: both, key: both }).pem()).toEqual(good);
});

const locked = (type) => createPrivateKey(good.key).export({ type, format: 'pem', cipher: 'aes128', passphrase: 'x' });

test.each([
  ['an empty file', { cert: '' }, /^cert has no certificate/],
  ['DER', { ca: Buffer.from([0x30, 0x82, 0xff, 1]) }, /^ca is not UTF-8/],
  ['half a bundle', { ca: good.ca.slice(0, -100) }, /^ca:\d\d: this certificate has no END line/],
  ['a damaged certificate', { cert: good.cert.replace(/\n.*\n/, '\n') }, /^cert:1: this certificate is damaged/],
  ['the files swapped', { key: good.cert }, /^key has no private key/],
  ["another's key", { key: textsOf(ours.issue()).key }, /^key is not the key of the first certificate in cert/],
  ['a passphrase', { key: locked('pkcs8') }, /^key:1: the key has a passphrase/],
  ['a passphrase in the old form', { key: locked('sec1') }, /^key:1: the key has a passphrase/],
  ['an expired certificate', textsOf(ours.issue({ days: -1 })), /^the certificate in cert expired on/],
])('%s is refused', (_, texts, message) => {
  expect(() => read({ ...good, ...texts })).toThrow(message);
});

test('a secret is one line, which no message quotes', () => {
  expect(() => secretIn('token', Buffer.from(' \n'))).toThrow('token is empty');
  expect(() => secretIn('token', Buffer.from('hunter2\n\nhunter3'))).toThrow(/^token:3: a second line(?!.*hunter)/);
});

test('material that is logged does not show its key', () => {
  const material = read(good);
  expect(JSON.stringify(material) + inspect(material, { showHidden: true })).not.toContain(good.key.split('\n')[1]);
});

test('a certificate from a clock that is ahead is taken when its time has come, and complained of once', async () => {
  const [host, files] = [recordingHost(), ours.issue()];
  const watched = await TlsMaterial.watch(files, host);
  const before = watched.current;
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() - 60_000);
  ours.issue({ into: files });
  await vi.waitUntil(() => host.logged().includes('not valid until'), 10_000).finally(() => clock.mockRestore());
  await vi.waitUntil(() => watched.current !== before, 10_000);
  expect(host.logged().match(/not valid until/g)).toHaveLength(1);
});

test('a new certificate is taken only when its key has come too', async () => {
  const [host, files, next] = [recordingHost(), ours.issue(), textsOf(ours.issue())];
  const watched = await TlsMaterial.watch(files, host);
  const before = watched.current;
  writeFileSync(files.cert, next.cert);
  await vi.waitUntil(() => host.logged().includes('is not the key of'), 10_000);
  expect(watched.current).toBe(before);
  writeFileSync(files.key, next.key);
  await vi.waitUntil(() => watched.current !== before, 10_000);
  expect(watched.current.pem()).toEqual(next);
});
