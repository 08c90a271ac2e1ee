import type { FileId } from '@weft/cluster';
import { type LockConflict, NfsError, SHARE } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { Quota } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { describeLock, type LockRequest, owned, ownerOf } from './byte-locks.ts';
import type { DelegationRecalls } from './delegation-recalls.ts';
import type { LockTable } from './lock-table.ts';
import type { Opens } from './opens.ts';
import { type Range, WHOLE_FILE } from './range-locks.ts';
import type { Recovery } from './recovery.ts';
import { effectOf, type Reservation, type ShareModes, type ShareTable } from './share-table.ts';

/** What one host holds on one file. */
interface Holding {
  /** It claims no access and denies none, and only keeps the file in use. */
  readonly reservation: Reservation;
  readonly lockOwners: Set<Bytes>;
  readonly shares: Map<Bytes, Reservation>;
}

interface Parts {
  readonly table: LockTable;
  readonly shares: ShareTable;
  readonly opens: Opens;
  readonly recovery: Recovery;
  readonly delegationRecalls: DelegationRecalls;
}

/** The locks and shares of NFSv3 hosts. They are in the same tables as NFSv4's, and have neither opens nor stateids. */
export class HostLocks {
  private readonly hosts = new Map<Client, Map<FileId, Holding>>();
  private readonly sharers = new Map<FileId, Map<Reservation, Client>>();
  /** Of lock owners, once for each file, and of shares. */
  private readonly quota = new Quota({ total: 'maxNlmLocks', perClient: 'maxLocksPerClient' });

  constructor(private readonly parts: Parts) {}

  holdsAny(host: Client): boolean {
    return this.hosts.has(host);
  }

  hasLocks(host: Client, file: FileId, name: Bytes): boolean {
    return this.parts.table.holdsAny(file, ownerOf(host, name));
  }

  countsOf(host: Client): { locks: number; shares: number } {
    const holdings = [...(this.hosts.get(host)?.values() ?? [])];
    const total = (part: 'lockOwners' | 'shares'): number => holdings.reduce((sum, each) => sum + each[part].size, 0);
    return { locks: total('lockOwners'), shares: total('shares') };
  }

  /** NFSv3's I/O names no host, so a share does not bind the address that holds it. */
  sharesFrom(address: string, file: FileId): Reservation[] {
    return [...(this.sharers.get(file) ?? [])].filter(([, host]) => host.address === address).map(([share]) => share);
  }

  /** The holder of a delegation may have locks that only it knows of, so that is recalled first. */
  conflict(host: Client, file: FileId, request: LockRequest, isReclaim = false): LockConflict | undefined {
    const { table, recovery, delegationRecalls } = this.parts;
    const mode = request.mode === 'shared' ? 'read' : 'write';
    if (isReclaim) recovery.requireMayReclaim(host);
    else recovery.requireNoReclaimOf('locks', file);
    delegationRecalls.requireNone(host, file, mode, isReclaim);
    const conflict = table.conflict(file, owned(host, request));
    return conflict && describeLock(conflict);
  }

  /** False when another owner's lock is in the way. */
  lock(host: Client, file: FileId, request: LockRequest, isReclaim = false): boolean {
    if (this.conflict(host, file, request, isReclaim)) return false;
    const lock = owned(host, request);
    this.parts.table.requireRoom(host, file, lock, isReclaim);
    if (!this.hasLocks(host, file, request.name)) this.charge(host, isReclaim);
    this.holding(host, file).lockOwners.add(request.name);
    this.parts.recovery.mark(file, 'locks');
    this.parts.table.lock(host, file, lock);
    return true;
  }

  unlock(host: Client, file: FileId, name: Bytes, range: Range): void {
    const { table } = this.parts;
    const holding = this.hosts.get(host)?.get(file);
    if (!holding?.lockOwners.has(name)) return;
    const owner = ownerOf(host, name);
    table.unlock(host, file, owner, range);
    if (table.holdsAny(file, owner)) return;
    holding.lockOwners.delete(name);
    this.dropped(host, holding);
  }

  /** It replaces the owner's earlier share. False when another's is in the way. */
  share(host: Client, file: FileId, name: Bytes, modes: ShareModes, isReclaim: boolean): boolean {
    const { shares, recovery, delegationRecalls } = this.parts;
    if (isReclaim) recovery.requireMayReclaim(host);
    else recovery.requireMayOpen(file, modes);
    const earlier = this.hosts.get(host)?.get(file)?.shares.get(name);
    if (shares.conflicts(file, modes, earlier ? [earlier] : [])) return false;
    delegationRecalls.requireNone(host, file, effectOf(modes), isReclaim);
    if (!earlier) this.charge(host, isReclaim);
    const holding = this.holding(host, file);
    const share = shares.reserve(file, modes);
    if (earlier) this.releaseShare(earlier);
    holding.shares.set(name, share);
    this.sharers.set(file, (this.sharers.get(file) ?? new Map()).set(share, host));
    if (modes.deny !== SHARE.none) recovery.mark(file, 'denyModes');
    return true;
  }

  unshare(host: Client, file: FileId, name: Bytes): void {
    const holding = this.hosts.get(host)?.get(file);
    const share = holding?.shares.get(name);
    if (!holding || !share) return;
    holding.shares.delete(name);
    this.releaseShare(share);
    this.dropped(host, holding);
  }

  release(host: Client): void {
    for (const [file, { lockOwners, shares }] of this.hosts.get(host) ?? []) {
      for (const name of lockOwners) this.unlock(host, file, name, WHOLE_FILE);
      for (const name of shares.keys()) this.unshare(host, file, name);
    }
  }

  /** For a lock owner or a share that is about to be added. */
  private charge(host: Client, isReclaim: boolean): void {
    if (host.isGone || !this.quota.allows(host, 1, isReclaim)) throw new NfsError('RESOURCE');
    this.quota.add(host, 1);
  }

  private holding(host: Client, file: FileId): Holding {
    const { shares, recovery } = this.parts;
    if (host.isGone) throw new NfsError('RESOURCE');
    const files = this.hosts.get(host) ?? new Map<FileId, Holding>();
    const holding = files.get(file) ?? {
      reservation: shares.reserve(file, { access: SHARE.none, deny: SHARE.none }),
      lockOwners: new Set(),
      shares: new Map(),
    };
    this.hosts.set(host, files.set(file, holding));
    recovery.remember(host);
    return holding;
  }

  private releaseShare(share: Reservation): void {
    const sharers = this.sharers.get(share.file);
    sharers?.delete(share);
    if (sharers?.size === 0) this.sharers.delete(share.file);
    this.parts.shares.release(share);
  }

  /** For a holding that has just lost a lock owner or a share. */
  private dropped(host: Client, { reservation, lockOwners, shares }: Holding): void {
    this.quota.add(host, -1);
    if (lockOwners.size + shares.size > 0) return;
    const files = this.hosts.get(host);
    files?.delete(reservation.file);
    if (files?.size === 0) this.hosts.delete(host);
    this.parts.opens.release(reservation);
  }
}
