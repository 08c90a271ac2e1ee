import type { Filehandles, FileId } from '@weft/cluster';
import { ALL_ONES, type LockConflict, NfsError, stateOwner } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { type Bytes, decode, encodeToBytes } from '@weft/xdr';
import type { LockTable, OwnedLock } from './lock-table.ts';
import { overLimit } from './over-limit.ts';
import { type LockMode, type Range, WHOLE_FILE } from './range-locks.ts';
import type { Recovery } from './recovery.ts';
import type { LockState, OpenState, StateTable } from './state-table.ts';

/** Of one file, that one owner may lock through. Without a bound, owners times opens would cost memory. */
const MOST_OPENS_OF_AN_OWNER = 16;

export interface LockRequest extends Range {
  readonly mode: LockMode;
  /** The lock owner's name within its client. */
  readonly name: Bytes;
}

/** NFSv4's view of the lock table: lock owners, their stateids and CB_NOTIFY_LOCK. */
export class ByteLocks {
  /** The notifications that clients have accepted. */
  notifications = 0;
  /** By owner and file. One whose stateid has ended stays until its locks are released. */
  private readonly owners = new Map<Bytes, Map<FileId, LockState>>();

  constructor(
    readonly table: LockTable,
    private readonly states: StateTable,
    private readonly recovery: Recovery,
    private readonly handles: Filehandles,
  ) {}

  /** Throws DENIED when the lock could not be had. */
  test(client: Client, file: FileId, request: LockRequest): void {
    const conflict = this.table.conflict(file, owned(client, request));
    if (conflict) throw denial(client, conflict);
  }

  /** The caller advances the stateid. */
  lock(open: OpenState, request: LockRequest, how: 'try' | 'wait' | 'reclaim'): LockState {
    const { client, file } = open;
    const lock = owned(client, request);
    const known = this.owners.get(lock.owner)?.get(file);
    // Its CLOSE is waiting for the data servers, and will then release all that the owner holds.
    if (known && !this.states.has(known)) throw new NfsError('DELAY');
    const conflict = this.table.conflict(file, lock);
    if (conflict) {
      if (how === 'reclaim') throw new NfsError('RECLAIM_CONFLICT');
      if (how === 'wait') this.table.wait(client, file, lock, () => void this.notify(client, file, request.name));
      throw denial(client, conflict);
    }
    if (!known) this.states.requireRoom(client, 'lock', how === 'reclaim');
    else if (known.opens.size >= MOST_OPENS_OF_AN_OWNER && !known.opens.has(open)) throw overLimit(client, 'DELAY');
    this.table.requireRoom(client, file, lock, how === 'reclaim');
    const state =
      known ??
      this.states.add<LockState>(client, (other) => ({
        kind: 'lock',
        other,
        seqid: 0,
        client,
        file,
        opens: new Set(),
        owner: request.name,
      }));
    this.owners.set(lock.owner, (this.owners.get(lock.owner) ?? new Map()).set(file, state));
    state.opens.add(open);
    open.locks.add(state);
    this.recovery.mark(file, 'locks');
    this.table.lock(client, file, lock);
    return state;
  }

  unlock({ client, file, owner }: LockState, range: Range): void {
    this.table.unlock(client, file, ownerOf(client, owner), range);
  }

  /** For an open that is closing. Returns the lock stateids that end with it, whose locks hold until `release`. */
  detach(open: OpenState): LockState[] {
    const ended = [...open.locks].filter((state) => state.opens.delete(open) && state.opens.size === 0);
    for (const state of ended) this.states.remove(state);
    return ended;
  }

  /** Ends a lock stateid and all its locks. */
  release(state: LockState): void {
    this.states.remove(state);
    for (const open of state.opens) open.locks.delete(state);
    const owner = ownerOf(state.client, state.owner);
    const files = this.owners.get(owner);
    files?.delete(state.file);
    if (files?.size === 0) this.owners.delete(owner);
    this.unlock(state, WHOLE_FILE);
  }

  statesOf(client: Client, name: Bytes): LockState[] {
    return [...(this.owners.get(ownerOf(client, name))?.values() ?? [])].filter((state) => this.states.has(state));
  }

  holdsAny({ client, file, owner }: LockState): boolean {
    return this.table.holdsAny(file, ownerOf(client, owner));
  }

  /** RFC 8881 §20.11 */
  private async notify(client: Client, file: FileId, name: Bytes): Promise<void> {
    const args = { filehandle: this.handles.handleOf(file), owner: { clientId: client.id, name } };
    if ((await client.callBack('CB_NOTIFY_LOCK', args)) === 'OK') this.notifications++;
  }
}

/** Another client's ID is left out: in NFSv4.0, whoever knows it can act as that client. */
function denial({ id }: Client, conflict: OwnedLock): NfsError {
  const lock = describeLock(conflict);
  const { clientId, name } = lock.owner;
  return new NfsError('DENIED', { ...lock, owner: { clientId: clientId === id ? id : 0n, name } });
}

export function ownerOf(client: Client, name: Bytes): Bytes {
  return encodeToBytes(stateOwner, { clientId: client.id, name });
}

export function owned(client: Client, { start, end, mode, name }: LockRequest): OwnedLock {
  return { start, end, mode, owner: ownerOf(client, name) };
}

export function describeLock({ start, end, mode, owner }: OwnedLock): LockConflict {
  const length = end === WHOLE_FILE.end ? ALL_ONES : end - start;
  return { offset: start, length, type: mode === 'shared' ? 'read' : 'write', owner: decode(stateOwner, owner) };
}
