import type { FileId } from '@weft/cluster';
import type { Client } from '@weft/nfs-server';
import { Quota } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { overlaps } from './interval-tree.ts';
import { overLimit } from './over-limit.ts';
import { type Change, type Lock, type Range, RangeLocks } from './range-locks.ts';

/** A waiter that has not asked again for this long is taken to have given up. Linux asks every 30 s at least. */
const WAITER_LIFE_MS = 120_000;

/** An owner is any bytes that are the same for all of its requests, and for no other owner's. */
export type OwnedLock = Lock<Bytes>;

interface Waiter {
  readonly client: Client;
  readonly file: LockedFile;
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
  /** NFSv3's waiters count here too. */
  readonly waiting = new Quota({ total: 'maxLockWaiters', perClient: 'maxLockWaitersPerClient' });
  private readonly ranges = new Quota({ total: 'maxLockedRanges', perClient: 'maxLockedRangesPerClient' });
  private readonly files = new Map<FileId, LockedFile>();
  /** Of all files, the oldest first. */
  private readonly waiters = new Set<Waiter>();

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

  /** Throws when the change would give the client too many ranges. */
  requireRoom(client: Client, id: FileId, change: Change<Bytes>, isReclaim = false): void {
    if (!this.ranges.obstacle(client, 2, isReclaim)) return;
    const growth = (this.files.get(id)?.locks ?? new RangeLocks<Bytes>()).growthBy(change);
    if (growth > 0 && !this.ranges.allows(client, growth, isReclaim)) throw overLimit(client, 'DELAY');
  }

  /** There must be room, and no conflict. */
  lock(client: Client, id: FileId, lock: OwnedLock): void {
    const file = this.files.get(id) ?? { locks: new RangeLocks(), waiters: new Map() };
    this.files.set(id, file);
    this.ranges.add(client, file.locks.lock(lock));
    const waiter = file.waiters.get(lock.owner);
    if (waiter) this.dismiss(waiter);
    // It may have replaced an exclusive lock.
    if (lock.mode === 'exclusive') return;
    this.wake(file, lock);
    this.onRelease?.(id);
  }

  /** To unlock the middle of a lock makes two of it, and takes room. */
  unlock(client: Client, id: FileId, owner: Bytes, { start, end }: Range): void {
    const file = this.files.get(id);
    if (!file) return;
    const change = { owner, mode: undefined, start, end };
    this.requireRoom(client, id, change);
    this.ranges.add(client, file.locks.unlock(owner, change));
    this.wake(file, change);
    if (file.locks.ownerCount === 0) this.files.delete(id);
    this.onRelease?.(id);
  }

  /**
   * Calls `notify` once, when a lock that has just met a conflict could be had. The owner must then ask again.
   * A client with too many waiters is not told, and finds out by asking.
   */
  wait(client: Client, id: FileId, lock: OwnedLock, notify: () => void): void {
    for (const oldest of this.waiters) {
      if (!hasGivenUp(oldest)) break;
      this.dismiss(oldest);
    }
    const file = this.files.get(id);
    const earlier = file?.waiters.get(lock.owner);
    if (!file || (!earlier && !this.waiting.allows(client))) return;
    const waiter = { client, file, lock, notify, since: performance.now() };
    if (earlier) this.waiters.delete(earlier);
    else this.waiting.add(client, 1);
    this.waiters.add(waiter);
    file.waiters.set(lock.owner, waiter);
  }

  private wake({ locks, waiters }: LockedFile, freed: Range): void {
    for (const waiter of waiters.values()) {
      if (!overlaps(waiter.lock, freed) || locks.conflict(waiter.lock)) continue;
      this.dismiss(waiter);
      if (!hasGivenUp(waiter)) waiter.notify();
    }
  }

  private dismiss(waiter: Waiter): void {
    waiter.file.waiters.delete(waiter.lock.owner);
    this.waiters.delete(waiter);
    this.waiting.add(waiter.client, -1);
  }
}

function hasGivenUp({ since }: Waiter): boolean {
  return performance.now() - since > WAITER_LIFE_MS;
}
