/** The ioctls that show and share a file's blocks. */
import { errorCode } from './errors.ts';
import { controlFile } from './syscalls.ts';

const FS_IOC_FIEMAP = 0xc020_660b;
const FICLONERANGE = 0x4020_940d;
const MAP_HEADER_BYTES = 32;
const EXTENT_BYTES = 56;
/** Without it, bytes that are still in the page cache can be missing from the map. */
const FLUSH_FIRST = 1;
const EXTENT_IS_SHARED = 0x2000;

/** A range of a file that takes space, whether it was written or only reserved. */
export interface DiskExtent {
  readonly start: number;
  readonly end: number;
  readonly isShared: boolean;
}

/** The first `limit` extents from `start` up to `end`, cut to that range. Undefined where the file system does not tell. */
export async function diskExtents(
  fd: number,
  start: number,
  end: number,
  limit: number,
): Promise<DiskExtent[] | undefined> {
  if (end <= start) return [];
  const map = Buffer.alloc(MAP_HEADER_BYTES + limit * EXTENT_BYTES);
  map.writeBigUInt64LE(BigInt(start), 0);
  map.writeBigUInt64LE(BigInt(end - start), 8);
  map.writeUInt32LE(FLUSH_FIRST, 16);
  map.writeUInt32LE(limit, 24);
  try {
    await controlFile(fd, FS_IOC_FIEMAP, map);
  } catch (error) {
    if (isUnsupported(error)) return undefined;
    throw error;
  }
  return Array.from({ length: map.readUInt32LE(20) }, (_, index) => {
    const at = MAP_HEADER_BYTES + index * EXTENT_BYTES;
    const first = Number(map.readBigUInt64LE(at));
    return {
      start: Math.max(start, first),
      end: Math.min(end, first + Number(map.readBigUInt64LE(at + 16))),
      isShared: (map.readUInt32LE(at + 40) & EXTENT_IS_SHARED) !== 0,
    };
  });
}

/** Makes a range of `fd` use the blocks of `source`. False when the file system cannot, or not for this range. */
export async function shareBlocks(
  fd: number,
  position: number,
  source: { readonly fd: number; readonly position: number; readonly length: number },
): Promise<boolean> {
  const request = BigUint64Array.from([source.fd, source.position, source.length, position], BigInt);
  try {
    await controlFile(fd, FICLONERANGE, Buffer.from(request.buffer));
    return true;
  } catch (error) {
    if (isUnsupported(error)) return false;
    throw error;
  }
}

function isUnsupported(error: unknown): boolean {
  return ['ENOTSUP', 'ENOTTY', 'ENOSYS', 'EINVAL', 'EXDEV'].includes(errorCode(error) ?? '');
}
