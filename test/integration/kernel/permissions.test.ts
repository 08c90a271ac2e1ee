import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { ALICE, BOB, ROOT } from '../../support/guest-process.ts';

const STAFF = 3000;

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  let mount;
  let second;
  beforeAll(async () => {
    guest = await Guest.boot(kernel);
    const cluster = await startUp({ host: await bridgeAddress(), flags: ['--squash', 'none'] });
    mount = await guest.mount(cluster);
    second = await guest.mountAsSecondClient(cluster);
  });

  /** All work in a new folder that anyone may write. Only Alice is in STAFF, as the last of 16 groups. */
  let root;
  let alice;
  let bob;
  let witness;
  beforeEach(async () => {
    root = await mount.process();
    const folder = await root.py(`f = f'work-{os.getpid()}'; os.mkdir(f); os.chmod(f, 0o777); os.chdir(f); f`);
    alice = await mount.process({ ...ALICE, groups: Array.from({ length: 16 }, (_, n) => STAFF - 15 + n) }, folder);
    bob = await mount.process(BOB, folder);
    witness = await second.process(ROOT, folder);
  });

  const modeAndOwner = (path) => witness.sh(`stat -c '%a %u:%g' ${path}`);

  test('by default root is squashed, and other users are not', async () => {
    const squashing = await guest.mount(await startUp({ host: await bridgeAddress() }));
    const [squashed, user] = [await squashing.process(ROOT), await squashing.process(ALICE)];
    await user.sh('umask 077; echo secret > private');
    await squashed.sh('echo hello > made-by-root');
    expect((await user.sh(`stat -c '%a %u:%g' . private made-by-root`)).split('\n')).toEqual([
      '1777 0:0',
      `600 ${ALICE.uid}:${ALICE.gid}`,
      '644 65534:65534',
    ]);
    expect(await squashed.errno(`read('private')`)).toBe('EACCES');
    expect(await squashed.errno(`os.chown('made-by-root', 0, 0)`)).toBe('EPERM');
  });

  test('a supplementary group opens a file and a directory', async () => {
    await root.sh(`echo text > file; mkdir folder; chown 0:${STAFF} file folder; chmod 660 file; chmod 770 folder`);
    for (const access of [`read('file')`, `write('file', b'x')`, `os.listdir('folder')`, `os.mkdir('folder/new')`]) {
      expect([await bob.errno(access), await alice.errno(access)], access).toEqual(['EACCES', 'OK']);
    }
  });

  test('in a sticky directory only the owner removes or renames a file', async () => {
    await root.sh('mkdir -m 1777 sticky');
    await alice.sh('echo text > sticky/file; chmod 666 sticky/file');
    await bob.sh('echo text > sticky/own');
    for (const change of [
      `unlink('sticky/file')`,
      `rename('sticky/file', 'x')`,
      `rename('sticky/own', 'sticky/file')`,
    ]) {
      expect(await bob.errno(`os.${change}`), change).toMatch(/^(EPERM|EACCES)$/);
    }
    await alice.py(`os.unlink('sticky/file')`);
    expect(await witness.py(`os.listdir('sticky')`)).toEqual(['own']);
  });

  test('a setgid directory passes on its group, and its bit to directories', async () => {
    await root.sh(`mkdir shared; chgrp ${STAFF} shared; chmod 2777 shared`);
    await bob.sh('umask 022; touch shared/file; mkdir shared/folder');
    expect(await modeAndOwner('shared/file')).toBe(`644 ${BOB.uid}:${STAFF}`);
    expect(await modeAndOwner('shared/folder')).toBe(`2755 ${BOB.uid}:${STAFF}`);
  });

  test.each([
    ['a write', `fd = os.open('program', os.O_WRONLY); os.write(fd, b'x'); os.close(fd)`],
    ['truncate', `os.truncate('program', 1)`],
    ['O_TRUNC', `os.close(os.open('program', os.O_WRONLY | os.O_TRUNC))`],
  ])('%s by another user clears the set-id bits', async (_, change) => {
    await alice.sh('echo text > program; chmod 6777 program');
    expect(await modeAndOwner('program')).toBe(`6777 ${ALICE.uid}:${ALICE.gid}`);
    await bob.py(change);
    expect(await modeAndOwner('program')).toBe(`777 ${ALICE.uid}:${ALICE.gid}`);
  });

  test('chown clears the set-id bits of a program, and not of a directory', async () => {
    await alice.sh(`touch program; mkdir folder; chmod 6755 program folder; chgrp ${STAFF} program folder`);
    expect(await modeAndOwner('program')).toBe(`755 ${ALICE.uid}:${STAFF}`);
    expect(await modeAndOwner('folder')).toBe(`6755 ${ALICE.uid}:${STAFF}`);
  });

  test('only the owner changes a mode or sets times, and only root gives a file away', async () => {
    await alice.sh('touch file; chmod 666 file');
    expect(await bob.errno(`os.chmod('file', 0o777)`)).toBe('EPERM');
    expect(await bob.errno(`os.utime('file', (1, 1))`)).toBe('EPERM');
    expect(await bob.errno(`os.utime('file')`)).toBe('OK');
    expect(await alice.errno(`os.chown('file', ${BOB.uid}, -1)`)).toBe('EPERM');
    expect(await alice.errno(`os.chown('file', -1, ${BOB.gid})`)).toBe('EPERM');
    await root.py(`os.chown('file', 4_000_000_000, 4_000_000_001)`);
    expect(await modeAndOwner('file')).toBe('666 4000000000:4000000001');
  });

  test('a descriptor keeps its rights, whatever the mode says', async () => {
    await alice.py(`
      fd = os.open('file', os.O_CREAT | os.O_WRONLY, 0o444)
      os.write(fd, b'one, '); os.fsync(fd); os.fchmod(fd, 0)
      os.write(fd, b'two, three'); os.ftruncate(fd, 8); os.close(fd)`);
    expect(await witness.sh('cat file')).toBe('one, two');
    expect(await alice.errno(`read('file')`)).toBe('EACCES');
  });

  test('a program that may only be executed runs', async () => {
    await root.sh('cp /usr/bin/echo program; chmod 711 program');
    await root.py(`forget('program')`);
    expect(await bob.sh('./program ran')).toBe('ran');
    expect(await bob.errno(`read('program')`)).toBe('EACCES');
  });
});
