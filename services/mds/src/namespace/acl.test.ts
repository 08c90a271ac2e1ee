import { ACE_FLAGS, RIGHTS } from '@weft/nfs';
import { expect, test } from 'vitest';
import { fc, range, statusOf } from '../../../../test/unit/fixtures.ts';
import { inodeWith, MEMBER, OWNER, STRANGER } from '../../test/fixtures.ts';
import { aclOfMode, inheritedAcl, modeOfAcl } from './acl.ts';
import { withChanges } from './attribute-changes.ts';
import { childOf } from './creation.ts';
import { EXECUTE, may, READ, requireMayUnlink, WRITE } from './permissions.ts';

const { filesInherit, directoriesInherit, noPropagation, inheritOnly } = ACE_FLAGS;
const RW = READ | WRITE | RIGHTS.append;
const allow = (who, rights, flags = 0) => ({ type: 0, flags, rights, who });
const deny = (who, rights) => ({ type: 1, flags: 0, rights, who });
const aclOf = (...entries) => ({ flags: 0, entries });
const bitsOf = (user, inode) =>
  [READ, WRITE, EXECUTE].reduce((bits, right) => 2 * bits + Number(may(user, inode, right)), 0);
const classesOf = (inode) => [OWNER, MEMBER, STRANGER].map((user) => bitsOf(user, inode));

test('the ACL of a mode gives that mode back, and the same rights', () => {
  for (const mode of range(0, 0o1000)) {
    const entries = aclOfMode(mode, false);
    expect(modeOfAcl(entries)).toBe(mode);
    expect(classesOf(inodeWith({ acl: aclOf(...entries) }))).toEqual(classesOf(inodeWith({ mode })));
  }
});

test('after a chmod the owner has just its bits, nobody has more than the mode shows, and inheritance is as before', () => {
  const entry = fc.record({
    type: fc.constantFrom(0, 1),
    flags: fc.constantFrom(0, filesInherit, directoriesInherit | noPropagation, filesInherit | inheritOnly),
    rights: fc.constantFrom(READ, RW, EXECUTE, RW | EXECUTE),
    who: fc.constantFrom('OWNER@', 'GROUP@', 'EVERYONE@', '1', '2', '3'),
  });
  const property = fc.property(fc.array(entry, { maxLength: 6 }), fc.nat(0o777), (entries, mode) => {
    const before = inodeWith({ type: 'directory', acl: aclOf(...entries) });
    const after = withChanges(OWNER, before, { mode }, 0n);
    const [owner, member, stranger] = classesOf(after);
    expect([owner, member & ~(mode >> 3), stranger & ~(mode | (mode >> 3))]).toEqual([mode >> 6, 0, 0]);
    expect(after.acl ? modeOfAcl(after.acl.entries) : after.mode).toBe(mode);
    for (const isDirectory of [false, true])
      expect(inheritedAcl(after.acl, isDirectory)).toEqual(inheritedAcl(before.acl, isDirectory));
  });
  fc.assert(property);
});

test('the first entry that names a right decides it', () => {
  const inode = inodeWith({
    acl: aclOf(
      deny('3', WRITE),
      allow('3', EXECUTE, filesInherit | inheritOnly),
      allow('EVERYONE@', RW),
      deny('3', READ),
    ),
  });
  expect(classesOf(inode)).toEqual([6, 6, 4]);
});

test('a directory passes on what is only for files, and no further what must not propagate', () => {
  const parent = aclOf(
    allow('1', READ, filesInherit),
    allow('2', READ, directoriesInherit | noPropagation),
    allow('3', READ),
  );
  expect(inheritedAcl(parent, false)).toEqual(aclOf(allow('1', READ)));
  expect(inheritedAcl(parent, true)).toEqual(aclOf(allow('1', READ, filesInherit | inheritOnly), allow('2', READ)));
});

test.each([
  [{ mode: 0o666, umask: 0o077 }, [6, 0, 6]],
  [{ mode: 0o600, umask: 0o022 }, [6, 0, 0]],
  [{ mode: 0o640 }, [6, 4, 4]],
])('a file made with %j under an inherited ACL gives %j', (changes, classes) => {
  const parent = inodeWith({
    type: 'directory',
    acl: aclOf(allow('OWNER@', RW | EXECUTE, filesInherit), allow('3', RW | EXECUTE, filesInherit)),
  });
  expect(classesOf(childOf(OWNER, parent, { kind: 'file' }, changes, 0, 0n))).toEqual(classes);
});

test('a name can be removed by the right on either side, or by the right to add one where neither denies it', () => {
  const removal = (ofDirectory, ofFile) =>
    statusOf(() =>
      requireMayUnlink(
        STRANGER,
        inodeWith({ type: 'directory', acl: aclOf(allow('3', EXECUTE), ...ofDirectory) }),
        inodeWith({ acl: aclOf(...ofFile) }),
      ),
    );
  expect(removal([], [allow('3', RIGHTS.delete)])).toBe('OK');
  expect(removal([allow('3', RIGHTS.deleteChild)], [deny('3', RIGHTS.delete)])).toBe('OK');
  expect(removal([allow('3', WRITE)], [])).toBe('OK');
  expect(removal([allow('3', WRITE)], [deny('3', RIGHTS.delete)])).toBe('ACCESS');
  expect(removal([allow('3', WRITE), deny('3', RIGHTS.deleteChild)], [])).toBe('ACCESS');
});

test('who may change the ACL or take the file can neither make it set-ID nor give it away', () => {
  const inode = inodeWith({ acl: aclOf(allow('3', RIGHTS.writeAcl | RIGHTS.writeOwner)) });
  const changes = [{ mode: 0o777 }, { uid: 3 }, { mode: 0o4777 }, { uid: 2 }];
  expect(changes.map((each) => statusOf(() => withChanges(STRANGER, inode, each, 0n)))).toEqual([
    'OK',
    'OK',
    'PERM',
    'PERM',
  ]);
});

test('an ACL from outside the group ends set-group-ID, as a mode does', () => {
  const inode = inodeWith({ mode: 0o2664, gid: 99 });
  expect(withChanges(OWNER, inode, { acl: aclOf(allow('EVERYONE@', EXECUTE)) }, 0n).mode).toBe(0o111);
});
