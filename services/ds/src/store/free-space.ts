import { readFileSync, statSync } from 'node:fs';
import { statfs } from 'node:fs/promises';
import type { Eventually } from '@weft/runtime';

const MIB = 1024 * 1024;
const BLOCK_BYTES = 4096;

/**
 * Keeps file data from taking the last of the disk. The file system needs room to remove files, and so does a
 * metadata server whose folder is on the same disk.
 */
export class FreeSpace {
  /** Equal for folders on one file system of one running machine. */
  readonly fileSystem: string;
  totalBytes = 0;
  usedBytes = 0;
  freeBytes = 0;
  /** What may be written before the disk is asked again. It is a fraction of what is free, since others write too. */
  private allowanceBytes = 0;
  private measuring: Promise<void> | undefined;

  constructor(private readonly path: string) {
    this.fileSystem = `${readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim()}/${statSync(path).dev}`;
  }

  measure(): Promise<void> {
    this.measuring ??= statfs(this.path)
      .then(({ bsize, blocks, bfree, bavail }) => {
        this.totalBytes = blocks * bsize;
        this.usedBytes = (blocks - bfree) * bsize;
        const reserveBytes = Math.min(Math.max(Math.floor(this.totalBytes / 20), 16 * MIB), 256 * MIB);
        this.freeBytes = Math.max(0, bavail * bsize - reserveBytes);
        this.allowanceBytes = this.freeBytes / 8;
      })
      .finally(() => {
        this.measuring = undefined;
      });
    return this.measuring;
  }

  /** Whether there is room for a write. */
  admits(length: number): Eventually<boolean> {
    const bytes = length + BLOCK_BYTES;
    this.allowanceBytes -= bytes;
    if (this.allowanceBytes >= 0) return true;
    return this.measure().then(() => {
      if (this.freeBytes < bytes) return false;
      this.freeBytes -= bytes;
      this.allowanceBytes -= bytes;
      return true;
    });
  }
}
