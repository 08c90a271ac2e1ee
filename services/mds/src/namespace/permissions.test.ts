import { expect, test } from 'vitest';
import { range, statusOf } from '../../../../test/unit/fixtures.ts';
import { inodeWith, MEMBER, OWNER, ROOT, STRANGER } from '../../test/fixtures.ts';
import { EXECUTE, may, mayTransfer, modeAfterWrite, READ, requireMayUnlink, WRITE } from './permissions.ts';

const LETTERS = { r: READ, w: WRITE, x: EXECUTE };
const rightsOf = (user, inode) =>
  [...'rwx'].map((letter) => (may(user, inode, LETTERS[letter]) ? letter : '-')).join('');

/** As `ls -l` shows it. */
const symbolic = (mode) =>
  [...mode.toString(2).padStart(9, '0')].map((bit, i) => (bit === '1' ? 'rwx'[i % 3] : '-')).join('');

test('each user has the rights of one class, even where another class has more', () => {
  for (const mode of range(0, 0o1000)) {
    const inode = inodeWith({ mode: mode | 0o7000 });
    expect([OWNER, MEMBER, STRANGER].map((user) => rightsOf(user, inode)).join('')).toBe(symbolic(mode));
    expect(rightsOf({ ...STRANGER, gid: OWNER.gid }, inode)).toBe(symbolic(mode).slice(3, 6));
    expect(may(OWNER, inode, READ | WRITE)).toBe(symbolic(mode).startsWith('rw'));
  }
});

test('root may do anything but run a file that nobody may', () => {
  const inodes = [{ mode: 0 }, { mode: 0o010 }, { mode: 0, type: 'directory' }].map(inodeWith);
  expect(inodes.map((inode) => rightsOf(ROOT, inode))).toEqual(['rw-', 'rwx', 'rwx']);
  expect(rightsOf({ uid: 9, gid: 0, groups: [0] }, inodes[0])).toBe('---');
});

test('the right to run a file lets a client read it, and not write it', () => {
  const program = inodeWith({ mode: 0o711 });
  expect(['read', 'write'].map((mode) => mayTransfer(STRANGER, program, mode))).toEqual([true, false]);
  expect(mayTransfer(STRANGER, inodeWith({ mode: 0o772 }), 'read')).toBe(false);
});

test.each([
  ['777', ['OK', 'OK', 'OK', 'OK']],
  ['1777', ['OK', 'OK', 'OK', 'PERM']],
  ['1755', ['OK', 'OK', 'ACCESS', 'ACCESS']],
  ['666', ['OK', 'ACCESS', 'ACCESS', 'ACCESS']],
])("unlinking in mode %s, by root, the directory's owner, the file's and a stranger: %j", (mode, statuses) => {
  const directory = inodeWith({ type: 'directory', mode: Number.parseInt(mode, 8) });
  const file = inodeWith({ uid: MEMBER.uid, mode: 0 });
  const users = [ROOT, OWNER, MEMBER, STRANGER];
  expect(users.map((user) => statusOf(() => requireMayUnlink(user, directory, file)))).toEqual(statuses);
});

test("a write clears the set-id bits that confer anything, unless it is root's", () => {
  const after = (user, mode) => modeAfterWrite(user, inodeWith({ mode })).toString(8);
  expect([after(OWNER, 0o7777), after(MEMBER, 0o6666), after(ROOT, 0o6777)]).toEqual(['1777', '2666', '6777']);
});
