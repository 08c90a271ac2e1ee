import { createHmac } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { SetupError } from '@weft/runtime';
import { expect, test } from 'vitest';
import { hex, newFolder } from '../../test/unit/fixtures.ts';
import { ClusterKey } from './cluster-key.ts';

const SECRET = 'correct horse battery staple\nand a café on line two';
const PROOF = createHmac('sha256', SECRET).update('weft hello').digest('hex');
const BOM = '\ufeff';
const utf16 = (text) => Buffer.from(text, 'utf16le');

async function keyIn(content) {
  const path = join(await newFolder(), 'key');
  if (content !== undefined) await writeFile(path, content);
  return ClusterKey.read(path);
}

test.each([
  ['plain UTF-8', SECRET],
  ['UTF-8 with a byte-order mark', BOM + SECRET],
  ['CRLF', `${SECRET}\n`.replaceAll('\n', '\r\n')],
  ['CR', `${SECRET}\n`.replaceAll('\n', '\r')],
  ['spaces, tabs and empty lines', `\n \t${SECRET.replace('\n', ' \n\n  ')}\u00a0 \n\n`],
  ['decomposed accents', SECRET.normalize('NFD')],
  ['UTF-16LE with a mark and CRLF', utf16(`${BOM}${SECRET}\r\n`)],
  ['UTF-16BE with a mark', utf16(BOM + SECRET).swap16()],
  ['UTF-16LE with no mark', utf16(SECRET)],
  ['UTF-16BE with no mark', utf16(SECRET).swap16()],
])('%s gives the same key', async (_, content) => {
  expect((await keyIn(content)).prove('hello')).toBe(PROOF);
});

test.each([
  ['another case', SECRET.toUpperCase()],
  ['another space inside a line', SECRET.replace(' ', '  ')],
])('%s gives another key', async (_, content) => {
  expect((await keyIn(content)).verify('hello', PROOF)).toBe(false);
});

test.each([
  ['a missing file', undefined, /cannot read the key file.*check --key-file/],
  ['an empty file', '', /has 0 bytes and needs 32; .* makes one/],
  ['31 bytes and white space', `  ${'x'.repeat(31)}\r\n`, /has 31 bytes and needs 32/],
  ['16 characters in UTF-16', utf16(BOM + 'x'.repeat(16)), /has 16 bytes and needs 32/],
  ['binary data', hex('c328ff80'.repeat(10)), /not UTF-8 or UTF-16 text/],
  ['a legacy code page', Buffer.from(SECRET, 'latin1'), /not UTF-8 or UTF-16 text/],
  ['a stray NUL', `${'x'.repeat(40)}\0\n`, /not UTF-8 or UTF-16 text/],
])('%s is refused', async (_, content, message) => {
  const reading = keyIn(content);
  await expect(reading).rejects.toThrow(SetupError);
  await expect(reading).rejects.toThrow(message);
});

test('32 bytes are enough, and so is a generated secret', async () => {
  await expect(keyIn('x'.repeat(32))).resolves.toBeInstanceOf(ClusterKey);
  await expect(keyIn(ClusterKey.generateSecret())).resolves.toBeInstanceOf(ClusterKey);
});

test('a proof holds whole, and for its own statement only', () => {
  const key = new ClusterKey(SECRET);
  expect(key.verify('hello', PROOF)).toBe(true);
  expect(key.verify('goodbye', PROOF)).toBe(false);
  for (const proof of ['', PROOF.slice(0, -1), 'é'.repeat(64)]) expect(key.verify('hello', proof)).toBe(false);
});

test('a key that is logged does not show its secret', () => {
  const key = new ClusterKey(SECRET);
  expect(JSON.stringify(key) + inspect(key, { showHidden: true })).not.toContain('horse');
});
