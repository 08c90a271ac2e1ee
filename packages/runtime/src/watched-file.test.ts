import { rm, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { newFolder } from '../../../test/unit/fixtures.ts';
import { watchFiles } from './watched-file.ts';

const soon = (check) => vi.waitFor(check, { timeout: 20_000 });

test('a setting follows its file, also by a new link, and outlasts one that is bad or gone', async () => {
  const folder = await newFolder();
  const [path, other] = [join(folder, 'setting'), join(folder, 'other')];
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const log = { info: vi.fn(), error: vi.fn() };
  const interpret = ([bytes]) => BigInt(String(bytes));
  const watch = () => watchFiles([path], interpret, { log, signal: stop.signal });
  await expect(watch()).rejects.toThrow(`cannot read ${path}`);

  await writeFile(path, '1');
  const watched = await watch();
  const changes = [];
  watched.onChange((value) => changes.push(value), stop.signal);
  await writeFile(path, 'one');
  await soon(() => expect(log.error).toHaveBeenCalledTimes(1));
  await rm(path);
  await soon(() => expect(log.error).toHaveBeenCalledTimes(2));
  expect(watched.current).toBe(1n);

  await writeFile(other, '2');
  await symlink(other, path);
  await soon(() => expect([watched.current, changes]).toEqual([2n, [2n]]));
});
