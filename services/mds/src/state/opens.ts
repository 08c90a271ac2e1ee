import type { FileId } from '@weft/cluster';
import { NfsError, SHARE } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { User } from '@weft/rpc';
import { andThen, type Eventually } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { MDS_HOLDER } from '../data/coupled-file.ts';
import type { Coupling } from '../data/coupling.ts';
import type { Relay } from '../data/relay.ts';
import type { Namespace } from '../namespace/namespace.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { inodes } from '../store/schema.ts';
import type { ByteLocks } from './byte-locks.ts';
import type { DelegationTable } from './delegation-table.ts';
import type { LayoutTable } from './layout-table.ts';
import type { Recovery } from './recovery.ts';
import { isWithin, type Reservation, type ShareModes, type ShareTable, unionOf } from './share-table.ts';
import type { DelegationState, LockState, OpenState, State, StateTable } from './state-table.ts';

/** Clients have an open owner for each user. Further users of one open have what the file's permissions give them. */
const MOST_OPENERS = 16;

interface Parts {
  readonly store: MetadataStore;
  readonly namespace: Namespace;
  readonly coupling: Coupling;
  readonly relay: Relay;
  readonly recovery: Recovery;
  readonly states: StateTable;
  readonly shares: ShareTable;
  readonly locks: ByteLocks;
  readonly layouts: LayoutTable;
  readonly delegations: DelegationTable;
}

/**
 * Open files. Rights are given up in three steps: the stateid goes, so that no new grant is made; the data servers
 * are fenced; and only then are the reservation and the locks released for others to take.
 */
export class Opens {
  count = 0;
  /** By file, client and open owner. */
  private readonly files = new Map<FileId, Map<Client, Map<Bytes, OpenState>>>();

  constructor(private readonly parts: Parts) {}

  of(client: Client, file: FileId): OpenState[] {
    return [...(this.files.get(file)?.get(client)?.values() ?? [])];
  }

  find(client: Client, file: FileId, owner: Bytes): OpenState | undefined {
    return this.files.get(file)?.get(client)?.get(owner);
  }

  /** Adds to the owner's open of the file, or makes one. The caller has checked for conflicts, and advances the stateid. */
  open(client: Client, owner: Bytes, user: User, file: FileId, modes: ShareModes): OpenState {
    const { shares, recovery } = this.parts;
    const open = this.find(client, file, owner) ?? this.add(client, owner, file);
    if (!open.parts.some((part) => part.access === modes.access && part.deny === modes.deny)) {
      shares.release(this.reshape(open, [...open.parts, modes]));
    }
    const { openers } = open;
    if (openers.size < MOST_OPENERS || openers.has(user.uid))
      openers.set(user.uid, (openers.get(user.uid) ?? 0) | modes.access);
    recovery.remember(client);
    if (modes.deny !== SHARE.none) recovery.mark(file, 'denyModes');
    return open;
  }

  /** RFC 8881 §18.18.3 */
  downgrade(open: OpenState, modes: ShareModes): Eventually<void> {
    const parts = open.parts.filter((part) => isWithin(part, modes));
    if (!isWithin(modes, unionOf(parts))) throw new NfsError('INVAL');
    const wider = this.reshape(open, parts);
    return andThen(this.fence(open), () => {
      // This is all that Linux sends when a writer closes a file that the same user still has open for reading.
      if (wider.modes.access & ~modes.access & SHARE.write) this.noteClose(open);
      this.release(wider);
    });
  }

  close(open: OpenState): Eventually<void> {
    const { states, locks, delegations } = this.parts;
    if (!states.has(open)) return undefined;
    states.remove(open);
    const ended = locks.detach(open);
    this.remove(open);
    const standing = delegations.find(open.client, open.file)?.standing;
    if (standing !== 'held' && standing !== 'recalled') this.dropIdleLayout(open);
    return andThen(this.fence(open), () => {
      for (const lock of ended) locks.release(lock);
      if (open.reservation.modes.access & SHARE.write) this.noteClose(open);
      this.release(open.reservation);
    });
  }

  /** The same for a delegation, which stands for the opens that its client has made by itself. */
  surrender(delegation: DelegationState): Eventually<void> {
    this.dropIdleLayout(delegation);
    return andThen(this.fence(delegation), () => {
      if (delegation.isWrite) this.noteClose(delegation);
      this.release(delegation.reservation);
    });
  }

  /** Ends a lock stateid that has no lock left. */
  async free(lock: LockState): Promise<void> {
    this.parts.locks.release(lock);
    await this.fence(lock);
  }

  /** Releases a reservation. After a file's last one, its mark goes, and so does the file if it has no name. */
  release(reservation: Reservation): void {
    const { shares, recovery, namespace } = this.parts;
    const { file } = reservation;
    shares.release(reservation);
    if (shares.isReserved(file)) return;
    recovery.unmark(file);
    namespace.collect(file);
  }

  /** Layouts are granted as "return on close", so the client's last close of a file ends its layout too. */
  private dropIdleLayout({ client, file }: State): void {
    const { layouts } = this.parts;
    const layout = this.files.get(file)?.has(client) ? undefined : layouts.find(client, file);
    if (layout) layouts.remove(layout);
  }

  /** Waits until no I/O can happen under the client's old rights, and brings its writes into the inode. */
  private fence({ client, file }: State): Eventually<unknown> {
    const { relay, coupling } = this.parts;
    return andThen(relay.settled(file), () => coupling.revoke(file, [client.id, MDS_HOLDER]));
  }

  private add(client: Client, owner: Bytes, file: FileId): OpenState {
    const { states, shares, namespace } = this.parts;
    const contentAtOpen = namespace.inode(file).modifyTimeSetAt;
    const open = states.add<OpenState>(client, (other) => {
      const reservation = shares.reserve(file, unionOf([]));
      return {
        kind: 'open',
        other,
        seqid: 0,
        client,
        file,
        owner,
        reservation,
        parts: [],
        openers: new Map(),
        contentAtOpen,
        locks: new Set(),
      };
    });
    const byClient = this.files.get(file) ?? new Map();
    this.files.set(file, byClient.set(client, (byClient.get(client) ?? new Map()).set(owner, open)));
    this.count++;
    return open;
  }

  private remove({ client, file, owner }: OpenState): void {
    const byClient = this.files.get(file);
    const byOwner = byClient?.get(client);
    byOwner?.delete(owner);
    this.count--;
    if (byOwner?.size === 0) byClient?.delete(client);
    if (byClient?.size === 0) this.files.delete(file);
  }

  /** Returns the old reservation, which is still in force. */
  private reshape(open: OpenState, parts: readonly ShareModes[]): Reservation {
    const old = open.reservation;
    open.parts = parts;
    open.reservation = this.parts.shares.reserve(open.file, unionOf(parts));
    return old;
  }

  /** A file that is still dirty may have writes of this open that no data server has reported. */
  private noteClose(open: OpenState | DelegationState): void {
    const { store } = this.parts;
    const { file } = open;
    const inode = store.get(inodes, file);
    if (!inode || (inode.modifyTimeSetAt === open.contentAtOpen && !inode.isDirty)) return;
    open.contentAtOpen = inode.modifyTimeSetAt;
    store.transact((transaction) => {
      transaction.event = { kind: 'closedAfterWriting', file };
    });
  }
}
