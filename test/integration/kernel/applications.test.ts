import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { scopeToBlock } from '../../support/block-scope.ts';
import { startUp } from '../../support/cluster.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { ALICE, BOB, ROOT } from '../../support/guest-process.ts';
import { expectStriped, MiB } from '../../support/traffic.ts';

/** A local tree with all that an archiver must preserve. */
const MAKE_TREE = `
  os.chdir(sh('mktemp -d'))
  os.makedirs('src/deep/er'); os.mkdir('empty')
  for n in range(12): write(f'src/file {n}', noise(n * 2999, n))
  write('src/deep/er/large', noise(9 * MiB + 1))
  write('script', b'exit 0'); os.chmod('script', 0o750)
  write('read-only', b'kept'); os.chmod('read-only', 0o444)
  os.link('script', 'src/hard'); os.symlink('../script', 'src/soft')
  os.utime('src/deep/er/large', ns=(0, 1_000_000_000_123_456_789))
  if os.getuid() == 0: os.chown('read-only', ${BOB.uid}, ${BOB.gid})
  os.getcwd()`;

const describeTree = (app, root) =>
  app.sh(`cd ${root}
    find . -mindepth 1 -type d -printf '%p %M %U:%G %T@\\n' -o ! -type d -printf '%p %M %U:%G %T@ %n %s %l\\n' | sort
    find . -type f -exec cksum {} + | sort`);

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  let cluster;
  let mount;
  let second;
  scopeToBlock();
  beforeAll(async () => {
    guest = await Guest.boot(kernel);
    cluster = await startUp({ host: await bridgeAddress(), flags: ['--squash', 'none'] });
    mount = await guest.mount(cluster);
    second = await guest.mountAsSecondClient(cluster);
  });

  describe.each([
    ['root', ROOT],
    ['an ordinary user', ALICE],
  ])('as %s', (_, user) => {
    let tree;
    /** Works in a new folder, which `witness` sees as another client, past the first one's cache. */
    let app;
    let witness;
    beforeAll(async () => {
      tree = await (await guest.process(user)).py(MAKE_TREE);
    });
    beforeEach(async () => {
      app = await mount.process(user);
      const folder = await app.py(`folder = f'work-{os.getpid()}'; os.mkdir(folder); os.chdir(folder); folder`);
      witness = await second.process(user, folder);
    });

    test('git commits, repacks and clones', async () => {
      // The files do not compress, and the attempt is slow under emulation.
      const head = await app.sh(`
        export GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.com}
        git init -q --template= -b main repository && cd repository && git config core.compression 0
        cp -r ${tree}/. . && git add . && git commit -qm first
        git mv src lib && git commit -qm second
        git gc -q && git rev-parse HEAD`);
      expect(await app.sh('git -C repository status --porcelain')).toBe('');
      expect(await witness.sh('git -C repository fsck --strict 2>&1')).toBe('');
      const cloned = await witness.sh(`
        copy=$(mktemp -d) && git clone -q repository $copy
        diff -r ${tree}/src $copy/lib && git -C $copy rev-parse HEAD`);
      expect(cloned).toBe(head);
    });

    test('tar unpacks a tree exactly', async () => {
      await app.sh(`tar -C ${tree} --format=posix -cf tree.tar . && mkdir tree && tar -C tree -xpf tree.tar`);
      expect(await describeTree(witness, 'tree')).toBe(await describeTree(app, tree));
    });

    test('rsync -a copies a tree exactly, and then finds nothing to do', async () => {
      await app.sh(`rsync -aH ${tree}/ tree`);
      expect(await describeTree(witness, 'tree')).toBe(await describeTree(app, tree));
      expect(await witness.sh(`rsync -aH --dry-run --itemize-changes ${tree}/ tree`)).toBe('');
    });

    test('mmap writes and reads across stripes', async () => {
      const size = 24 * MiB + 123;
      await expectStriped(cluster, 'writtenBytes', size, () =>
        app.py(`
          fd = os.open('mapped', os.O_CREAT | os.O_RDWR); os.ftruncate(fd, ${size})
          with mmap.mmap(fd, ${size}) as memory: memory[:] = noise(${size}); memory.flush()
          os.close(fd)`),
      );
      const mapped = `mmap.mmap(os.open('mapped', os.O_RDONLY), 0, prot=mmap.PROT_READ)`;
      expect(await witness.py(`${mapped}[:] == noise(${size})`)).toBe(true);
    });

    test('SQLite keeps every transaction of two clients that write at once', async () => {
      const sqlite = (process, sql) => process.sh(`sqlite3 -bail -cmd '.timeout 120000' test.db "${sql}"`);
      await sqlite(
        app,
        `CREATE TABLE counter (n); INSERT INTO counter VALUES (0);
         CREATE TABLE blobs AS SELECT randomblob(50000) FROM generate_series(1, 100);`,
      );
      const increments = 'UPDATE counter SET n = n + 1;'.repeat(15);
      await Promise.all([sqlite(app, increments), sqlite(witness, increments)]);
      const report = 'PRAGMA integrity_check; SELECT n FROM counter; SELECT count(*) FROM blobs;';
      expect(await sqlite(witness, report)).toBe('ok\n30\n100');
    });
  });
});
