import { open, rm, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { allocateSpace, ignore } from '@weft/runtime';

const MIB = 1024 * 1024;
const BALLAST_BYTES = 8 * MIB;
/** With less than this, nothing new is created. Data servers on the same disk stop well before. */
const LOW_BYTES = 6 * MIB;
/** With less than this, the ballast is given up. */
const CRITICAL_BYTES = 3 * MIB;
/** About what one file's records take in LMDB. */
const BYTES_A_FILE = 400;

/**
 * Removing a file takes space before it frees any. So the metadata server stops creating while it still has some,
 * and keeps a ballast file to delete when something else fills the disk.
 */
export class DiskReserve {
  totalBytes = 0;
  freeBytes = Number.POSITIVE_INFINITY;
  private hasBallast = true;
  private checking: Promise<void> | undefined;
  private readonly ballast: string;

  private constructor(private readonly folder: string) {
    this.ballast = join(folder, 'ballast');
  }

  static async open(folder: string): Promise<DiskReserve> {
    const reserve = new DiskReserve(folder);
    await reserve.dropBallast();
    await reserve.check();
    return reserve;
  }

  get isLow(): boolean {
    return this.freeBytes < LOW_BYTES || !this.hasBallast;
  }

  /** An estimate of how many more files would fit. */
  get roomForFiles(): number {
    return this.isLow ? 0 : Math.floor((this.freeBytes - LOW_BYTES) / BYTES_A_FILE);
  }

  /** Measures the disk, and gives up or takes back the ballast. It never rejects. */
  check(): Promise<void> {
    this.checking ??= this.measure()
      .catch(ignore)
      .finally(() => {
        this.checking = undefined;
      });
    return this.checking;
  }

  private async measure(): Promise<void> {
    const { blocks, bavail, bsize } = await statfs(this.folder);
    this.totalBytes = blocks * bsize;
    this.freeBytes = bavail * bsize;
    if (this.hasBallast && this.freeBytes < CRITICAL_BYTES) await this.dropBallast();
    if (!this.hasBallast && this.freeBytes >= BALLAST_BYTES + LOW_BYTES) {
      const file = await open(this.ballast, 'w', 0o600);
      // A file system that cannot allocate ahead does without.
      await allocateSpace(file.fd, 0, BALLAST_BYTES).catch(ignore);
      await file.close();
      this.hasBallast = true;
    }
  }

  private async dropBallast(): Promise<void> {
    await rm(this.ballast, { force: true });
    this.hasBallast = false;
  }
}
