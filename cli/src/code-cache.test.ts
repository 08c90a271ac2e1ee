import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { runWithCodeCache, writeCodeCache } from './code-cache.ts';

const sourceOf = (word) => `require('node:fs').writeFileSync(require.resolve('./answer'), '${word}');`;
const rewrite = (file, change) => writeFileSync(file, change(readFileSync(file)));

test.each([
  ['fits', () => {}, 'before'],
  ['is missing', (file) => rmSync(`${file}.cache`), 'before'],
  ['is empty', (file) => writeFileSync(`${file}.cache`, ''), 'before'],
  ['is damaged', (file) => rewrite(`${file}.cache`, (bytes) => bytes.fill(0xff, 64)), 'before'],
  ['is of another source of the same length', (file) => writeFileSync(file, sourceOf('latest')), 'latest'],
])('the source decides what runs when the cache %s', (_, change, answer) => {
  const folder = mkdtempSync(join(tmpdir(), 'weft-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const file = join(folder, 'main.cjs');
  writeFileSync(join(folder, 'answer'), '');
  writeFileSync(file, sourceOf('before'));
  writeCodeCache(file);
  change(file);
  runWithCodeCache(file);
  expect(readFileSync(join(folder, 'answer'), 'utf8')).toBe(answer);
});
