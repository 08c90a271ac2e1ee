/** The Linux system calls that Node lacks. */
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import { errorCode, SetupError } from './errors.ts';

const LOCK_EX_NB = 2 | 4;
const RWF_NOWAIT = 8;
/** The same on every architecture. glibc has no function for it. */
const SYS_OPENAT2 = 437;
const AT_FDCWD = -100;
const O_CLOEXEC = 0x8_0000;
const RESOLVE_CACHED = 0x20;
const SEEK_END = 2;
const SEEK_DATA = 3;
const SEEK_HOLE = 4;
const SYNC_FILE_RANGE_WRITE = 2;
const KEEP_SIZE = 1;
const PUNCH_HOLE = 2;
const UNSHARE = 0x40;
const ADVICE = { normal: 0, random: 1, sequential: 2, willNeed: 3, dontNeed: 4 } as const;

export type Advice = keyof typeof ADVICE;

function bindLibc() {
  if (process.platform !== 'linux') throw new SetupError('Weft servers run on Linux only; use a Linux host or VM');
  const libc = koffi.load('libc.so.6');
  koffi.struct('iovec', { base: 'void *', length: 'size_t' });
  koffi.struct('ifaddrs', { next: 'void *', name: 'void *', flags: 'uint32_t', address: 'void *', mask: 'void *' });
  return {
    getifaddrs: libc.func('int getifaddrs(_Out_ void **first)'),
    freeifaddrs: libc.func('void freeifaddrs(void *first)'),
    flock: libc.func('int flock(int fd, int operation)'),
    fallocate: libc.func('int fallocate(int fd, int mode, int64_t offset, int64_t length)'),
    fadvise: libc.func('int posix_fadvise(int fd, int64_t offset, int64_t length, int advice)'),
    ioctl: libc.func('int ioctl(int fd, unsigned long request, void *argument)'),
    lseek: libc.func('int64_t lseek(int fd, int64_t offset, int whence)'),
    preadv2: libc.func('long preadv2(int fd, const iovec *parts, int count, int64_t offset, int flags)'),
    openat2: libc.func('long syscall(long number, long directory, const char *path, const void *how, size_t size)'),
    syncfs: libc.func('int syncfs(int fd)'),
    syncFileRange: libc.func('int sync_file_range(int fd, int64_t offset, int64_t length, uint32_t flags)'),
  };
}

type Libc = ReturnType<typeof bindLibc>;
let bound: Libc | undefined;

function libc(): Libc {
  bound ??= bindLibc();
  return bound;
}

function lastError(call: string): NodeJS.ErrnoException {
  const errno = -koffi.errno();
  const code = getSystemErrorName(errno);
  return Object.assign(new Error(`${code}: ${call} failed`), { code, errno });
}

/** koffi throws on the 257th asynchronous call in flight, so further ones queue. */
const MAX_ASYNC_CALLS = 128;
let asyncCalls = 0;
const queuedCalls: (() => void)[] = [];

function inThreadPool(name: keyof Libc, ...args: (number | Buffer)[]): Promise<number> {
  return new Promise((resolve, reject) => {
    const start = (): void => {
      asyncCalls++;
      libc()[name].async(...args, (error: unknown, result: number) => {
        if (error || result < 0) reject(error ?? lastError(name));
        else resolve(Number(result));
        asyncCalls--;
        queuedCalls.shift()?.();
      });
    };
    if (asyncCalls < MAX_ASYNC_CALLS) start();
    else queuedCalls.push(start);
  });
}

/** Takes a lock that lasts until the descriptor is closed or the process dies. False when another holds it. */
export function tryLockFile(fd: number): boolean {
  if (libc().flock(fd, LOCK_EX_NB) === 0) return true;
  if (koffi.errno() === constants.errno.EAGAIN) return false;
  throw lastError('flock');
}

/** Reads what the page cache can give without waiting for the disk. Returns the count, which may be short or 0. */
export function readCached(fd: number, into: Buffer, position: number): number {
  return Math.max(0, libc().preadv2(fd, { base: into, length: into.length }, 1, position, RWF_NOWAIT));
}

/** Flags, mode and rules of resolution. Each is 64 bits, little-endian here. */
const openHow = Uint32Array.of(0, 0, 0, 0, RESOLVE_CACHED, 0);

/** Opens a file that the kernel can find without waiting for the disk. Undefined for any other, and before Linux 5.12. */
export function openCached(path: string, flags: number): number | undefined {
  openHow[0] = flags | O_CLOEXEC;
  const fd = Number(libc().openat2(SYS_OPENAT2, AT_FDCWD, path, openHow, openHow.byteLength));
  return fd < 0 ? undefined : fd;
}

/** An open file's inode is in memory, so this does not wait. */
export function lengthOf(fd: number): number {
  const length = Number(libc().lseek(fd, 0, SEEK_END));
  if (length < 0) throw lastError('lseek');
  return length;
}

/** Starts writing a range to disk, and promises nothing about durability. */
export async function startWriteback(fd: number, position: number, length: number): Promise<void> {
  await inThreadPool('syncFileRange', fd, position, length, SYNC_FILE_RANGE_WRITE);
}

/** Tells the page cache how a range will be used. A length of 0 reaches to the end. */
export async function advise(fd: number, position: number, length: number, advice: Advice): Promise<void> {
  await inThreadPool('fadvise', fd, position, length, ADVICE[advice]);
}

/** The kernel reads and writes `argument` in place. */
export async function controlFile(fd: number, request: number, argument: Buffer): Promise<void> {
  await inThreadPool('ioctl', fd, request, argument);
}

/** Makes everything durable on the file system that holds `fd`. */
export async function syncFileSystem(fd: number): Promise<void> {
  await inThreadPool('syncfs', fd);
}

/** With `unshares`, blocks that another file has too become this file's own. */
export async function allocateSpace(
  fd: number,
  position: number,
  length: number,
  { keepsSize = false, unshares = false } = {},
): Promise<void> {
  await inThreadPool('fallocate', fd, (keepsSize ? KEEP_SIZE : 0) | (unshares ? UNSHARE : 0), position, length);
}

export async function punchHole(fd: number, position: number, length: number): Promise<void> {
  await inThreadPool('fallocate', fd, PUNCH_HOLE | KEEP_SIZE, position, length);
}

/** The first hole at or after `position`; the end of the file counts as one. ENXIO past the end. */
export function nextHole(fd: number, position: number): Promise<number> {
  return inThreadPool('lseek', fd, position, SEEK_HOLE);
}

/** The first data at or after `position`. Undefined when only a hole follows. */
export function nextData(fd: number, position: number): Promise<number | undefined> {
  return inThreadPool('lseek', fd, position, SEEK_DATA).catch((error) => {
    if (errorCode(error) !== 'ENXIO') throw error;
    return undefined;
  });
}

/** Where the address is in a `sockaddr`, by family. */
const ADDRESS_BYTES: Record<number, readonly [start: number, end: number]> = { 2: [4, 8], 10: [8, 24] };

/** This machine's IP addresses with their masks. `os.networkInterfaces` leaves out an interface that has no carrier yet. */
export function interfaceAddresses(): { address: number[]; mask: number[] }[] {
  const first: unknown[] = [null];
  if (libc().getifaddrs(first) < 0) throw lastError('getifaddrs');
  const found: { address: number[]; mask: number[] }[] = [];
  for (let pointer = first[0]; pointer; ) {
    const { next, address, mask } = koffi.decode(pointer, 'ifaddrs');
    const [start, end] = (address && mask && ADDRESS_BYTES[koffi.decode(address, 'uint16_t')]) || [];
    const bytesAt = (sockaddr: unknown): number[] => [...koffi.decode(sockaddr, 'uint8_t', end)].slice(start);
    if (end) found.push({ address: bytesAt(address), mask: bytesAt(mask) });
    pointer = next;
  }
  libc().freeifaddrs(first[0]);
  return found;
}
