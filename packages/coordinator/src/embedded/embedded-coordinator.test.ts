import { execFileSync } from 'node:child_process';
import { rm, stat, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { SetupError } from '@weft/runtime';
import { open } from 'lmdb';
import { expect, onTestFinished, test } from 'vitest';
import { mountDisk } from '../../../../test/support/disk.ts';
import { Scope } from '../../../../test/support/scope.ts';
import { appendAll, bytes, journalOf, lead, newFolder, numbered, openEmbedded, textAt } from '../../test/fixtures.ts';
import { CoordinatorUnavailable } from '../index.ts';

const MIB = 1024 * 1024;
const fileIn = (folder: string): string => join(folder, 'coordinator.mdb');
const openRaw = (folder: string) =>
  open<Buffer, Buffer>({ path: fileIn(folder), encoding: 'binary', keyEncoding: 'binary', overlappingSync: false });

/** Needs root. */
async function smallDisk(): Promise<{
  folder: string;
  fill(freeBytes?: number): Promise<void>;
  makeRoom(): Promise<void>;
}> {
  const folder = await newFolder();
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=4m', 'tmpfs', folder]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', folder]));
  const ballast = join(folder, 'ballast');
  return {
    folder,
    async fill(freeBytes = 0) {
      await expect(writeFile(ballast, Buffer.alloc(5 * MIB))).rejects.toThrow('ENOSPC');
      await truncate(ballast, (await stat(ballast)).size - freeBytes);
    },
    makeRoom: () => rm(ballast),
  };
}

test('an append is one commit', async () => {
  const folder = await newFolder();
  const term = await lead(await openEmbedded(folder));
  const raw = openRaw(folder);
  onTestFinished(() => raw.close());
  const commits = (): number => (raw.getStats() as { lastTxnId: number }).lastTxnId;
  const before = commits();
  await appendAll(term, numbered(1, 50));
  expect(commits() - before).toBe(50);
});

test('what was acknowledged survives a power cut', () =>
  Scope.around(async () => {
    const disk = await mountDisk();
    const folder = join(disk.path, 'new', 'folder');
    const before = await openEmbedded(folder);
    const term = await lead(before);
    await before.swap('map', undefined, bytes('kept'));
    await appendAll(term, numbered(1, 20));
    // Closing syncs nothing.
    await before.close();
    await disk.cutPower();

    const after = await openEmbedded(folder);
    expect(await journalOf(after, 0)).toEqual(numbered(1, 20));
    expect([await textAt(after, 'map'), (await lead(after)).epoch]).toEqual(['kept', 2]);
  }));

test('the space of trimmed entries is used again', async () => {
  const folder = await newFolder();
  const term = await lead(await openEmbedded(folder));
  for (let index = 1; index <= 400; index++) {
    await term.append(index, Buffer.alloc((index * 7919) % 200_000));
    if (index % 10 === 0) await term.trim(index - 5);
  }
  // 40 MB went through it.
  expect((await stat(fileIn(folder))).size).toBeLessThan(8 * MIB);
});

test('a full disk fails writes cleanly, and they work again when there is room', async () => {
  const disk = await smallDisk();
  const coordinator = await openEmbedded(disk.folder);
  const term = await lead(coordinator);
  await appendAll(term, numbered(1, 20));
  await term.trim(10);
  const large = Buffer.alloc(200_000, 'x');

  await disk.fill();
  for (let attempt = 0; attempt < 5; attempt++) {
    await Promise.all([
      expect(term.append(21, large)).rejects.toThrow(CoordinatorUnavailable),
      expect(coordinator.swap('map', undefined, large)).rejects.toThrow(/coordinator\.mdb: No space left/),
    ]);
  }
  expect([term.isHeld(), await coordinator.get('map')]).toEqual([true, undefined]);
  expect(await journalOf(coordinator, 10)).toEqual(numbered(11, 20));

  await disk.makeRoom();
  await term.append(21, large);
  expect(await coordinator.swap('map', undefined, bytes('new'))).toBe(true);
  await coordinator.close();
  const reopened = await openEmbedded(disk.folder);
  expect(await journalOf(reopened, 10)).toEqual([...numbered(11, 20), { index: 21, entry: large }]);
  expect(await textAt(reopened, 'map')).toBe('new');
});

test('a campaign on a full disk waits for room', async () => {
  const disk = await smallDisk();
  const coordinator = await openEmbedded(disk.folder);
  await disk.fill();
  const campaign = lead(coordinator);
  for (const key of ['a', 'b']) {
    await expect(coordinator.swap(key, undefined, bytes(''))).rejects.toThrow(CoordinatorUnavailable);
  }
  await disk.makeRoom();
  expect((await campaign).epoch).toBe(1);
});

test.each([0, 4, 16, 20, 24])('a new folder with %i KiB free is refused, and works once there is room', async (kib) => {
  const disk = await smallDisk();
  await disk.fill(kib * 1024);
  await expect(openEmbedded(disk.folder)).rejects.toThrow(/^cannot open .*--data/);
  await disk.makeRoom();
  expect((await lead(await openEmbedded(disk.folder))).epoch).toBe(1);
});

test.each([0, 20_000])('a file of %i bytes that is not ours is refused', async (size) => {
  const folder = await newFolder();
  await writeFile(fileIn(folder), Buffer.alloc(size, 'text'));
  await expect(openEmbedded(folder)).rejects.toThrow(SetupError);
});

test('a newer format is refused', async () => {
  const folder = await newFolder();
  await (await openEmbedded(folder)).close();
  const raw = openRaw(folder);
  expect(raw.get(bytes('mformat'))?.toString('hex')).toBe('0000000000000001');
  await raw.put(bytes('mformat'), Buffer.from('0000000000000002', 'hex'));
  await raw.close();
  await expect(openEmbedded(folder)).rejects.toThrow(
    new SetupError(`${fileIn(folder)} has format 2, and this Weft reads up to 1; run a newer Weft`),
  );
});
