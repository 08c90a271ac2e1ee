import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest, TOOLS } from '../../support/guest.ts';
import { ALICE, BOB } from '../../support/guest-process.ts';
import { counted } from '../../support/http.ts';
import { expectParallelIo, expectStriped, MiB } from '../../support/traffic.ts';

const TRY_LOCK = 'fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)';

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  let cluster;
  /** The first client's mounts, and the second's. */
  const first = {};
  const second = {};
  const recalls = (outcome) => counted(cluster, 'weft_delegation_recalls_total', { outcome });
  const operations = (operation) => counted(cluster, 'weft_nfs_operations_total', { operation });

  beforeAll(async () => {
    guest = await Guest.boot(kernel);
    await guest.stopPeriodicWriteback();
    cluster = await startUp({ host: await bridgeAddress(), flags: ['--nfs3', '--squash', 'none', '--lease', 10] });
    const mountSecond3 = await guest.prepareForNfs3();
    for (const version of ['3', '4.0', '4.1', '4.2']) first[version] = await guest.mount(cluster, `vers=${version}`);
    second['3'] = await mountSecond3(cluster);
    for (const version of ['4.0', '4.2']) second[version] = await guest.mountAsSecondClient(cluster, `vers=${version}`);
  });

  test.each([
    ['3', ['V3_WRITE', 'V3_READ', 'NLM_LOCK']],
    ['4.0', ['OPEN_CONFIRM', 'RELEASE_LOCKOWNER']],
  ])('two clients with vers=%s see the same files', async (version, used) => {
    expect(await guest.sh(`'${TOOLS}/coherence' ${first[version].path} ${second[version].path}`)).toBe(
      '8 passed, 0 failed',
    );
    for (const operation of used) expect(await operations(operation), operation).toBeGreaterThan(0);
    expect((await first[version].stats()).options).toContain(`vers=${version}`);
  });

  test('showmount needs no port, and NFSv3 makes every kind of file', async () => {
    expect(await guest.sh(`showmount -e --no-headers ${cluster.host}`)).toBe('/ 192.0.2.0/24');
    const app = await first['3'].process();
    await app.sh(`mkdir kinds; cd kinds; mkfifo fifo; mknod null c 1 3; ln -s fifo soft; touch a; ln a b; mv b c; mkdir d; rmdir d
      touch $(seq -f 'many-%g' 300); df . > /dev/null`);
    const other = await second['4.2'].process();
    expect(await other.sh(`cd kinds; stat -c '%n %F %h' fifo null soft c; ls | wc -l`)).toBe(
      'fifo fifo 1\nnull character special file 1\nsoft symbolic link 1\nc regular empty file 2\n305',
    );
    expect(await (await second['3'].process()).sh('ls -a kinds | wc -l; rm -r kinds')).toBe('307');
  });

  test("NFSv3 and 4.0 read the true bytes and size of a pNFS writer's open file", async () => {
    const writer = await first['4.2'].process();
    await writer.py(`fd = os.open('growing', os.O_CREAT | os.O_RDWR); data = noise(${24 * MiB})`);
    const readers = [await second['3'].process(), await second['4.0'].process()];
    for (const round of [1, 2]) {
      await expectStriped(cluster, 'writtenBytes', 24 * MiB, () => writer.py('os.write(fd, data); os.fdatasync(fd)'));
      const tail = `f = open('growing', 'rb'); f.seek(-${MiB}, 2); same = f.read() == noise(${24 * MiB})[-${MiB}:]; f.close()`;
      for (const reader of readers)
        expect(await reader.py(`${tail}; [os.stat('growing').st_size, same]`)).toEqual([round * 24 * MiB, true]);
    }
  });

  test('a lock of NFSv3 and one of 4.1 keep each other out, and a waiting host is called', async () => {
    const [older, newer] = [await second['3'].process(), await first['4.1'].process()];
    for (const app of [newer, older]) await app.py(`fd = os.open('contested', os.O_CREAT | os.O_RDWR)`);
    // This lock is at first only in the client, under its delegation.
    await newer.py(TRY_LOCK);
    expect(await older.errno(TRY_LOCK)).toBe('EAGAIN');

    const asked = await operations('NLM_LOCK');
    const waiting = older.py('fcntl.lockf(fd, fcntl.LOCK_EX)');
    await eventually(async () => (await operations('NLM_LOCK')) > asked);
    await newer.py('fcntl.lockf(fd, fcntl.LOCK_UN)');
    await waiting;
    expect(await operations('NLM_LOCK')).toBe(asked + 1);
    expect(await newer.errno(TRY_LOCK)).toBe('EAGAIN');
    await older.py('os.close(fd)');
    await eventually(async () => (await newer.errno(TRY_LOCK)) === 'OK');
  });

  test.each(['4.0', '4.2'])('a delegation of %s saves the calls of reopening, until NFSv3 writes', async (version) => {
    const [holder, other] = [await first[version].process(), await second['3'].process()];
    const name = `delegated-${version}`;
    await other.py(`write('${name}', b'old')`);
    await holder.py(`write('${name}-first', b''); read('${name}')`);
    const calls = await first[version].callsDuring(() => holder.py(`for _ in range(20): read('${name}')`));
    expect(calls).toMatchObject({ OPEN: 0, OPEN_NOATTR: 0, CLOSE: 0, READ: 0 });

    const before = await recalls('returned');
    await other.py(`fd = os.open('${name}', os.O_WRONLY); os.write(fd, b'new'); os.close(fd)`);
    expect(await recalls('returned')).toBe(before + 1);
    expect(await holder.py(`read('${name}').decode()`)).toBe('new');
  });

  test('the holder of a write delegation tells of bytes and times that only it has, and is not recalled for that', async () => {
    const [holder, other] = [await first['4.2'].process(), await second['4.2'].process()];
    const before = await recalls('returned');
    const calls = await first['4.2'].callsDuring(() =>
      holder.py(`write('dated', b'x'); os.utime('dated', (1e9, 1e9))`),
    );
    if (kernel === '6.12') expect(calls.CLOSE).toBe(0);
    await holder.py(`fd = os.open('unflushed', os.O_CREAT | os.O_WRONLY); os.write(fd, b'12345')`);
    expect(await other.py(`[os.stat('dated').st_mtime, os.stat('unflushed').st_size]`)).toEqual([1e9, 5]);
    expect(await recalls('returned')).toBe(before);
    await holder.py('os.close(fd)');
    expect(await other.py(`read('unflushed').decode()`)).toBe('12345');
    expect(await recalls('revoked')).toBe(0);
  });

  test('an ACL is inherited, follows the mode, and binds every version and the data servers', async () => {
    const root = await first['4.2'].process();
    await root.sh(
      `mkdir -m 711 shared; nfs4_setfacl -a A:fd:${ALICE.uid}:rwaxtc shared; (umask 077; touch shared/file)`,
    );
    expect(await root.sh('nfs4_getfacl shared/file')).toContain(`A::${ALICE.uid}:rwatc\n`);
    const alice = await second['4.2'].process(ALICE, 'shared');
    await expectStriped(cluster, 'writtenBytes', 24 * MiB, () => alice.py(`write('file', noise(${24 * MiB}))`));
    for (const version of ['3', '4.0', '4.2']) {
      const tryAs = async (user) => (await second[version].process(user, 'shared')).errno(`open('file', 'rb').read(1)`);
      expect([await tryAs(ALICE), await tryAs(BOB)], version).toEqual(['OK', 'EACCES']);
    }
    await root.sh('chmod 640 shared/file');
    expect(await alice.errno(`write('file', b'')`)).toBe('EACCES');
    expect(await root.sh('nfs4_setfacl -s A::OWNER@:rwax,A::EVERYONE@:r shared/file; stat -c %a shared/file')).toBe(
      '744',
    );
  });

  test('a referral leads into a second cluster, where pNFS is used', async () => {
    const other = await startUp({ host: await bridgeAddress() });
    expect(await cluster.weft('referral', 'add', '/elsewhere', other.export)).toMatchObject({ code: 0 });
    const app = await first['4.2'].process();
    await app.sh('ls -l > /dev/null; ls elsewhere/');
    await expectParallelIo(other, first['4.2'].below('elsewhere'), 24 * MiB);
  });

  test('after a restart, locks of NFSv3 and 4.0 and a delegation are reclaimed', async () => {
    const holders = [await second['3'].process(), await second['4.0'].process(), await second['4.2'].process()];
    const rival = await first['4.1'].process();
    await rival.py(`fds = [os.open(f'kept-{n}', os.O_CREAT | os.O_RDWR) for n in range(2)]`);
    for (const [index, app] of holders.entries())
      await app.py(`fd = os.open('kept-${index}', os.O_CREAT | os.O_RDWR); ${TRY_LOCK}`);
    await holders[2].py(`os.write(fd, b'cached')`);
    await cluster.restart();

    for (const index of [0, 1]) expect(await rival.errno(`fd = fds[${index}]; ${TRY_LOCK}`)).toBe('EAGAIN');
    expect(await rival.py(`read('kept-2').decode()`)).toBe('cached');
    expect(await rival.errno(`fd = os.open('kept-2', os.O_RDWR); ${TRY_LOCK}`)).toBe('EAGAIN');
    expect([await recalls('returned'), await recalls('revoked')]).toEqual([1, 0]);
  });
});
