import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { mountDisk } from '../../support/disk.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { expectStriped, MiB } from '../../support/traffic.ts';

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let cluster;
  let mount;
  let second;
  beforeAll(async () => {
    const guest = await Guest.boot(kernel);
    // XFS, because a file on ext4 ends at 16 TiB.
    const disk = await mountDisk({ type: 'xfs', sizeMiB: 1024 });
    cluster = await startUp({ host: await bridgeAddress(), data: disk.path, flags: ['--squash', 'none'] });
    mount = await guest.mount(cluster);
    second = await guest.mountAsSecondClient(cluster);
  });

  /** Works in a new folder, which `witness` sees as another client, past the first one's cache. */
  let app;
  let witness;
  beforeEach(async () => {
    app = await mount.process();
    const folder = await app.py(`folder = f'work-{os.getpid()}'; os.mkdir(folder); os.chdir(folder); folder`);
    witness = await second.process(undefined, folder);
  });

  describe('names', () => {
    test('hard links share one file, which lasts until the last name goes', async () => {
      await app.py(`write('a', b'one'); os.mkdir('sub'); os.link('a', 'sub/b'); write('sub/b', b'three')`);
      expect(await witness.py(`os.path.samefile('a', 'sub/b'), os.stat('a').st_nlink`)).toEqual([true, 2]);
      await app.py(`os.unlink('a')`);
      expect(await witness.sh(`stat -c '%h %s' sub/b; cat sub/b`)).toBe('1 5\nthree');
    });

    test('a symbolic link keeps its bytes, up to the longest path', async () => {
      const long = `b'd/' * 2047 + b'\\xff'`;
      await app.py(`write('file', b'text'); os.symlink('file', 'short'); os.symlink(${long}, 'long')`);
      expect(await witness.sh(`stat -c '%F %s' short long; cat short`)).toBe(
        'symbolic link 4\nsymbolic link 4095\ntext',
      );
      expect(await witness.py(`os.readlink(b'long') == ${long}`)).toBe(true);
    });

    test('device nodes, FIFOs and sockets keep their type and numbers', async () => {
      await app.sh('mknod -m 640 block b 259 70000; mknod -m 666 zero c 1 5; mkfifo -m 600 fifo');
      await app.py(`listener = socket.socket(socket.AF_UNIX); listener.bind('socket'); os.chmod('socket', 0o700)`);
      expect((await witness.sh(`stat -c '%n %A %Hr,%Lr' *`)).split('\n')).toEqual([
        'block brw-r----- 259,70000',
        'fifo prw------- 0,0',
        'socket srwx------ 0,0',
        'zero crw-rw-rw- 1,5',
      ]);
      expect(await app.sh('echo through > fifo & cat fifo; head -c 7 zero | wc -c')).toBe('through\n7');
    });

    test('a client opens a FIFO and a device node that it has never looked up', async () => {
      await app.sh('mkfifo fifo; mknod zero c 1 5');
      const calls = await second.callsDuring(async () => {
        await witness.py(`fifo = os.open('fifo', os.O_RDWR); zero = os.open('zero', os.O_RDONLY)`);
      });
      expect(calls.OPEN).toBe(2);
      expect(await witness.py(`os.write(fifo, b'through'); os.read(fifo, 100).decode()`)).toBe('through');
      expect(await witness.py('os.read(zero, 3).hex()')).toBe('000000');
    });

    test('rename replaces files and empty directories, and keeps link counts right', async () => {
      await app.sh('mkdir -p from/moved/inner to/empty to/full/inner; echo new > from/file; echo old > to/file');
      await app.py(`os.rename('from/file', 'to/file'); os.rename('from/moved', 'to/empty')`);
      expect(await app.errno(`os.rename('to/empty', 'to/full')`)).toMatch(/^(ENOTEMPTY|EEXIST)$/);
      expect(await app.errno(`os.rmdir('to/full')`)).toBe('ENOTEMPTY');
      expect(await witness.sh('find from to | sort | xargs')).toBe(
        'from to to/empty to/empty/inner to/file to/full to/full/inner',
      );
      expect(await witness.sh('cat to/file; stat -c %h from to')).toBe('new\n2\n4');
    });

    test('a name that rename replaces is never missing for another client', async () => {
      await app.py(`os.symlink('0', 'name')`);
      const replacing = app.py(`for n in range(1, 101): os.symlink(str(n), 'next'); os.rename('next', 'name')`);
      const missing = witness.py(`sum('name' not in os.listdir() for _ in range(100))`);
      expect((await Promise.all([replacing, missing]))[1]).toBe(0);
      expect(await witness.py(`os.readlink('name')`)).toBe('100');
    });

    test('when two clients create the same names with O_EXCL, each name has one winner', async () => {
      const race = `
        won = []
        for n in range(40):
          try: os.close(os.open(str(n), os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o640)); won.append(n)
          except FileExistsError: pass
        won`;
      const winners = (await Promise.all([app.py(race), witness.py(race)])).flat();
      expect(winners.toSorted((a, b) => a - b)).toEqual([...Array(40).keys()]);
      // A server that keeps the verifier in the times leaves nonsense there.
      const created = `{(oct(s.st_mode), abs(s.st_mtime - time.time()) < 600) for s in map(os.stat, os.listdir())}`;
      expect(await witness.py(`list(${created})`)).toEqual([['0o100640', true]]);
    });

    test('names are bytes, up to 255 of them', async () => {
      const names = String.raw`[b'\xff\xfe', b'caf\xe9', b'caf\xc3\xa9', b'cafe\xcc\x81', b'a\n\\', b'A\n\\', b'\x80' * 255]`;
      await app.py(`for name in ${names}: write(name, name)`);
      expect(await witness.py(`sorted(os.listdir(b'.')) == sorted(${names})`)).toBe(true);
      expect(await witness.py(`all(read(name) == name for name in ${names})`)).toBe(true);
      expect(await app.errno(`write('n' * 256, b'')`)).toBe('ENAMETOOLONG');
    });

    test('a listing of a big directory has every lasting name once, while others come and go', async () => {
      await app.py(`
        write('seed', b'')
        for n in range(1000): os.link('seed', f'lasting-{n:0200}'); n % 4 or os.link('seed', f'doomed-{n // 4}')`);
      await witness.py('listing = os.scandir(); names = []');
      const calls = await second.callsDuring(async () => {
        for (let step = 0; step < 10; step++) {
          await witness.py('names += [next(listing).name for _ in range(100)]');
          await app.py(`for n in range(${step}, 250, 10): os.unlink(f'doomed-{n}'); os.link('seed', f'added-{n}')`);
        }
        await witness.py('names += [entry.name for entry in listing]');
      });
      const names = await witness.py('names');
      expect(calls.READDIR).toBeGreaterThan(1);
      expect(new Set(names).size).toBe(names.length);
      expect(names.filter((name) => name.startsWith('lasting-'))).toHaveLength(1000);
    });
  });

  describe('a removed file', () => {
    test.each(['the same client', 'another client'])('lives while it is open, when %s removes it', async (remover) => {
      await app.py(`fd = os.open('file', os.O_CREAT | os.O_RDWR); data = noise(${24 * MiB})`);
      await app.py('os.write(fd, data); os.fsync(fd)');
      await (remover === 'the same client' ? app : witness).py(`os.unlink('file')`);
      // Without PRESERVE_UNLINKED, Linux would have renamed the file to .nfsXXXX.
      expect(await witness.py('os.listdir()')).toEqual([]);

      await expectStriped(cluster, 'writtenBytes', 24 * MiB, () => app.py('os.write(fd, data); os.fsync(fd)'));
      await app.py('os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)');
      await expectStriped(cluster, 'readBytes', 48 * MiB, async () => {
        expect(await app.py(`os.pread(fd, ${64 * MiB}, 0) == data + data`)).toBe(true);
      });
    });
  });

  describe('sizes and times', () => {
    const readAt = (offset, length) => witness.py(`os.pread(os.open('file', os.O_RDONLY), ${length}, ${offset}).hex()`);

    test('a file grows past 4 GiB', async () => {
      await app.py(`fd = os.open('file', os.O_CREAT | os.O_RDWR)`);
      await app.py(`os.pwrite(fd, b'\\1\\2', 2**32 - 1); os.pwrite(fd, b'\\3', 5 * 2**30); os.close(fd)`);
      expect(await witness.py(`os.stat('file').st_size`)).toBe(5 * 2 ** 30 + 1);
      expect(await readAt('2**32 - 2', 4)).toBe('00010200');
      expect(await readAt('5 * 2**30 - 1', 4)).toBe('0003');
      expect(await readAt(0, 2)).toBe('0000');
    });

    test('a sparse file of 2^60 bytes has its exact size, and takes writes up to the documented limit', async () => {
      await app.py(`write('file', b''); os.truncate('file', 2**60 - 1)`);
      expect(await witness.sh('stat -c %s file')).toBe(`${2n ** 60n - 1n}`);
      await app.py(`os.truncate('file', 2**60)`);
      expect(await readAt('2**60 - 3', 4)).toBe('000000');

      const writeAt = (offset) =>
        app.errno(`fd = os.open('file', os.O_WRONLY); os.pwrite(fd, b'\\7', ${offset}); os.close(fd)`);
      expect(await writeAt('2**58 + 1')).toBe('OK');
      expect(await readAt('2**58', 3)).toBe('000700');
      // A component ends at 2^53 bytes, so writes end at 2^53 times the number of slots.
      expect(await writeAt('2**60 - 1')).toBe('EFBIG');
      expect(await witness.sh('stat -c %s file')).toBe(`${2n ** 60n}`);
    });

    test('truncate cuts every stripe, and what grows back is zeros', async () => {
      const kept = 5 * MiB + 17;
      await app.py(`write('file', noise(${24 * MiB})); os.truncate('file', ${kept}); os.truncate('file', ${20 * MiB})`);
      expect(await witness.py(`read('file') == noise(${kept}) + bytes(${20 * MiB - kept})`)).toBe(true);
      await app.py(`write('file', b'short')`);
      expect(await witness.sh('cat file')).toBe('short');
    });

    test('times keep their nanoseconds, before 1970 and after 2106', async () => {
      await app.py(`write('file', b'x'); os.utime('file', ns=(-1_000_000_001, 5_000_000_000_123_456_789))`);
      const times = `s = os.stat('file'); f'{s.st_atime_ns} {s.st_mtime_ns}'`;
      expect(await witness.py(times)).toBe('-1000000001 5000000000123456789');
    });

    test('a write to a data server moves mtime and ctime, and chmod moves only ctime', async () => {
      const times = () => witness.sh('stat -c "%.9Y %.9Z" file | tr -d .').then((text) => text.split(' ').map(BigInt));
      await app.py(`write('file', b'one'); os.utime('file', (1000, 1000)); fd = os.open('file', os.O_WRONLY)`);
      const [mtime, ctime] = await times();
      await app.py(`os.write(fd, b'two'); os.fdatasync(fd)`);
      const [writtenMtime, writtenCtime] = await times();
      expect(writtenMtime).toBeGreaterThan(mtime);
      expect(writtenCtime).toBeGreaterThan(ctime);

      await app.py(`os.close(fd); os.chmod('file', 0o600)`);
      const [lastMtime, lastCtime] = await times();
      expect(lastMtime).toBe(writtenMtime);
      expect(lastCtime).toBeGreaterThan(writtenCtime);
    });
  });
});
