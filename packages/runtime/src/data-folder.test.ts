import { readdir, readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { newFolder } from '../../../test/unit/fixtures.ts';
import { DataFolder } from './data-folder.ts';
import { SetupError } from './errors.ts';

const FORMAT = { role: 'ds', version: 2 };

async function claim(path) {
  const folder = await DataFolder.claim(path, FORMAT);
  onTestFinished(() => folder.release());
  return folder;
}

async function folderWith(identity) {
  const path = await newFolder();
  await writeFile(join(path, 'identity.json'), identity);
  return claim(path);
}

test('a new folder is made with its parents, is private, and remembers its identity', async () => {
  const path = join(await newFolder(), 'a b', 'é');
  const first = await DataFolder.claim(path, FORMAT);
  expect(await first.readIdentity()).toBeUndefined();
  await first.writeIdentity({ name: 'one' });
  first.release();

  expect(await (await claim(path)).readIdentity()).toEqual({ ...FORMAT, name: 'one' });
  expect(await readdir(path)).toEqual(['identity.json', 'lock']);
  for (const made of [path, join(path, 'identity.json')]) expect((await stat(made)).mode & 0o077).toBe(0);
});

test('a folder has one holder at a time', async () => {
  const { path } = await claim(await newFolder());
  await expect(claim(path)).rejects.toThrow(/is in use by another Weft process; .*--data/);
});

test('a file is no folder', async () => {
  const path = join(await newFolder(), 'file');
  await writeFile(path, '');
  await expect(claim(path)).rejects.toThrow(/cannot use the folder .*; give --data a writable folder/);
});

test('an older format is read, and written back as the current one', async () => {
  const folder = await folderWith('{"role":"ds","version":1,"name":"one"}');
  await folder.writeIdentity(await folder.readIdentity());
  expect(await folder.readIdentity()).toEqual({ ...FORMAT, name: 'one' });
});

test.each([
  ['{"role":"mds","version":1}', /belongs to 'weft mds', not 'weft ds'/],
  ['{"role":"ds","version":3}', /has format 3, and this Weft reads up to 2; run a newer Weft/],
  ['{"role":"ds"}', /cannot read .*identity.json.*restore it/],
  ['{"role":"ds","ver', /cannot read/],
  ['null', /cannot read/],
  ['', /cannot read/],
])("the identity '%s' is refused and left alone", async (identity, message) => {
  const folder = await folderWith(identity);
  await expect(folder.readIdentity()).rejects.toThrow(SetupError);
  await expect(folder.readIdentity()).rejects.toThrow(message);
  expect(await readFile(join(folder.path, 'identity.json'), 'utf8')).toBe(identity);
});
