import { expect, test } from 'vitest';
import { statusOf } from '../../../../test/unit/fixtures.ts';
import { inodeWith, MEMBER, OWNER, ROOT, STRANGER } from '../../test/fixtures.ts';
import { withChanges } from './attribute-changes.ts';

const NOW = 5000n;

test.each([
  ['chmod', { mode: 0o600 }, 'OK OK PERM PERM'],
  ['giving the file away', { uid: MEMBER.uid }, 'OK PERM PERM PERM'],
  ['chown to the same owner and group', { uid: OWNER.uid, gid: OWNER.gid }, 'OK OK PERM PERM'],
  ["chgrp to a supplementary group of the owner's", { gid: 11 }, 'OK OK PERM PERM'],
  ["chgrp to another user's group", { gid: MEMBER.gid }, 'OK PERM PERM PERM'],
  ['touch', { accessTime: 'now', modifyTime: 'now' }, 'OK OK OK ACCESS'],
  ['setting the access time', { accessTime: 0n }, 'OK OK PERM PERM'],
  ['setting the modification time', { accessTime: 'now', modifyTime: 0n }, 'OK OK PERM PERM'],
  ['truncating through an open file', { size: 0n, modifyTime: 'now' }, 'OK OK OK OK'],
  ['a size of 2^63', { size: 2n ** 63n }, 'FBIG FBIG FBIG FBIG'],
])('%s in mode 464, by root, the owner, a member and a stranger', (_, changes, statuses) => {
  const file = inodeWith({ mode: 0o464 });
  const attempt = (user) => statusOf(() => withChanges(user, file, changes, NOW));
  expect([ROOT, OWNER, MEMBER, STRANGER].map(attempt).join(' ')).toBe(statuses);
});

test.each([
  ['chown clears the set-id bits, also for root', ROOT, { mode: 0o6755 }, { uid: 9 }, 0o755],
  ['chgrp clears them', OWNER, { mode: 0o6755 }, { gid: 11 }, 0o755],
  ['a directory keeps them', ROOT, { mode: 0o6755, type: 'directory' }, { uid: 9 }, 0o6755],
  ['a mode that comes with a chown stands', ROOT, { mode: 0o6755 }, { uid: 9, mode: 0o4700 }, 0o4700],
  ['truncation clears them', STRANGER, { mode: 0o6777 }, { size: 0n }, 0o777],
  ['truncation by root does not', ROOT, { mode: 0o6777 }, { size: 0n }, 0o6777],
  ['setting a time does not', OWNER, { mode: 0o6777 }, { modifyTime: 0n }, 0o6777],
  ["an owner outside the file's group cannot set its set-group-ID bit", OWNER, { gid: 99 }, { mode: 0o6755 }, 0o4755],
  ['an owner who moves it to a group of their own can', OWNER, { gid: 99 }, { gid: 11, mode: 0o2755 }, 0o2755],
  ['root can', ROOT, { gid: 99 }, { mode: 0o2755 }, 0o2755],
])('%s', (_, user, fields, changes, mode) => {
  expect(withChanges(user, inodeWith(fields), changes, NOW).mode.toString(8)).toBe(mode.toString(8));
});

test.each([
  ['chmod', { mode: 0 }, { mode: 0 }],
  ['chown to root', { uid: 0, gid: 0 }, { uid: 0, gid: 0 }],
  ['an access time before 1970', { accessTime: -1n }, { accessTime: -1n }],
  ['touch -m', { modifyTime: 'now' }, { modifyTime: NOW, modifyTimeSetAt: NOW }],
  ['truncation', { size: 1n }, { size: 1n, usedBytes: 4096n, modifyTime: NOW, modifyTimeSetAt: NOW }],
  ['growth with a time', { size: 99_999n, modifyTime: 0n }, { size: 99_999n, modifyTime: 0n, modifyTimeSetAt: NOW }],
])('%s changes ctime, the change attribute and only what it should', (_, changes, expected) => {
  const file = inodeWith({ size: 8192n, usedBytes: 8192n });
  expect(withChanges(ROOT, file, changes, NOW)).toEqual({ ...file, ...expected, metadataTime: NOW, change: NOW });
});

test('the change attribute rises when the clock has gone back', () => {
  for (const changes of [{ mode: 0 }, { size: 0n }]) {
    expect(withChanges(ROOT, inodeWith(), changes, 1n).change).toBeGreaterThan(inodeWith().change);
  }
});

test('only a regular file has a size to set', () => {
  const truncate = (type) => statusOf(() => withChanges(ROOT, inodeWith({ type }), { size: 0n }, NOW));
  expect(['directory', 'symlink', 'fifo'].map(truncate)).toEqual(['ISDIR', 'SYMLINK', 'WRONG_TYPE']);
});
