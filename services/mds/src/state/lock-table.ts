import type { FileId } from '@weft/cluster';
import type { Bytes } from '@weft/xdr';
import { type Lock, type Range, RangeLocks } from './range-locks.ts';

/** A waiter that has not asked again for this long is taken to have given up. Linux asks every 30 s at least. */
const WAITER_LIFE_MS = 120_000;
const MAX_WAITERS_A_FILE = 4096;

/** An owner is any bytes that are the same for all of its requests, and for no other owner's. */
export type OwnedLock = Lock<Bytes>;

interface Waiter {
  readonly lock: OwnedLock;
  readonly since: number;
  notify(): void;
}

interface LockedFile {
  readonly locks: RangeLocks<Bytes>;
  /** In the order in which they first asked. */
  readonly waiters: Map<Bytes, Waiter>;
}

/** The byte-range locks of all files, and who waits for them. It knows no protocol. Locks are advisory. */
export class LockTable {
  private readonly files = new Map<FileId, LockedFile>();

  /** Told of each file on which a lock may have become free. */
  onRelease: ((file: FileId) => void) | undefined;

  get ownerCount(): number {
    return [...this.files.values()].reduce((sum, { locks }) => sum + locks.ownerCount, 0);
  }

  holdsAny(file: FileId, owner: Bytes): boolean {
    return this.files.get(file)?.locks.holdsAny(owner) ?? false;
  }

  conflict(file: FileId, lock: OwnedLock): OwnedLock | undefined {
    return this.files.get(file)?.locks.conflict(lock);
  }

  /** There must be no conflict. */
  lock(id: FileId, lock: OwnedLock): void {
    const file = this.files.get(id) ?? { locks: new RangeLocks(), waiters: new Map() };
    this.files.set(id, file);
    file.locks.lock(lock);
    file.waiters.delete(lock.owner);
    // It may have replaced an exclusive lock.
    if (lock.mode === 'exclusive') return;
    wake(file);
    this.onRelease?.(id);
  }

  unlock(id: FileId, owner: Bytes, range: Range): void {
    const file = this.files.get(id);
    if (!file) return;
    file.locks.unlock(owner, range);
    wake(file);
    if (file.locks.ownerCount === 0) this.files.delete(id);
    this.onRelease?.(id);
  }

  /** Calls `notify` once, when a lock that has just met a conflict could be had. The owner must then ask again. */
  wait(id: FileId, lock: OwnedLock, notify: () => void): void {
    const waiters = this.files.get(id)?.waiters;
    if (waiters && waiters.size < MAX_WAITERS_A_FILE)
      waiters.set(lock.owner, { lock, notify, since: performance.now() });
  }
}

function wake({ locks, waiters }: LockedFile): void {
  for (const [owner, waiter] of waiters) {
    const hasGivenUp = performance.now() - waiter.since > WAITER_LIFE_MS;
    if (!hasGivenUp && locks.conflict(waiter.lock)) continue;
    waiters.delete(owner);
    if (!hasGivenUp) waiter.notify();
  }
}
