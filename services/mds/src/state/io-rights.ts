import type { Claimant, FileId } from '@weft/cluster';
import { ANONYMOUS_STATEID, isSameStateid, NfsError, READ_BYPASS_STATEID, SHARE, type Stateid } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { User } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import type { Grantee } from '../data/grant-desk.ts';
import type { Exports } from '../exports/exports.ts';
import { requireRegularFile } from '../namespace/inode.ts';
import type { Namespace } from '../namespace/namespace.ts';
import { mayTransfer } from '../namespace/permissions.ts';
import type { CopyNotice, CopyNotices } from './copy-notices.ts';
import type { DelegationRecalls } from './delegation-recalls.ts';
import type { DelegationTable } from './delegation-table.ts';
import type { LayoutTable } from './layout-table.ts';
import type { Recovery } from './recovery.ts';
import type { Reservation, ShareTable } from './share-table.ts';
import {
  type DelegationState,
  heirOf,
  type LockState,
  type OpenState,
  opensBehind,
  type State,
  type StateTable,
} from './state-table.ts';

type Mode = 'read' | 'write';

interface Parts {
  readonly namespace: Namespace;
  readonly exports: Exports;
  readonly states: StateTable;
  readonly shares: ShareTable;
  readonly layouts: LayoutTable;
  readonly recovery: Recovery;
  readonly notices: CopyNotices;
  readonly delegations: DelegationTable;
  readonly delegationRecalls: DelegationRecalls;
}

/** Decides who may read and write a file. The same rules bind I/O at the metadata server and at data servers. */
export class IoRights {
  constructor(private readonly parts: Parts) {}

  /** For READ, WRITE and a change of size at the metadata server. */
  check(client: Client, user: User, file: FileId, stateid: Stateid, mode: Mode): void {
    const { namespace, notices, states } = this.parts;
    const inode = requireRegularFile(namespace.inode(file));
    if (isSameStateid(stateid, ANONYMOUS_STATEID) || isSameStateid(stateid, READ_BYPASS_STATEID)) {
      if (!mayTransfer(user, inode, mode)) throw new NfsError('ACCESS');
      this.requireUnreserved(client, file, mode);
      return;
    }
    const notice = notices.find(stateid.other, file);
    if (notice) this.checkNotice(notice, mode);
    else this.checkState(states.find(client, stateid, file), user, mode);
  }

  /** For I/O without an open, which must respect the state of others. The reservations in `own` are the caller's. */
  requireUnreserved(client: Client, file: FileId, mode: Mode, own: readonly Reservation[] = []): void {
    const { recovery, shares, delegationRecalls } = this.parts;
    recovery.requireNoReclaimOf('denyModes', file);
    if (shares.conflicts(file, { access: SHARE[mode], deny: SHARE.none }, own)) throw new NfsError('LOCKED');
    delegationRecalls.requireNone(client, file, mode);
  }

  /** RFC 8881 §10.4.1. The client has checked its user, as it would for an open, and this checks that it could have. */
  mayUse(delegation: DelegationState, user: User, mode: Mode): boolean {
    if ((delegation.openers.get(user.uid) ?? 0) & SHARE[mode]) return true;
    const permissions = [this.parts.namespace.inode(delegation.file), ...delegation.formerPermissions];
    return permissions.some((each) => mayTransfer(user, each, mode));
  }

  /** For I/O at a data server, which also needs a layout (RFC 8881 §13.9.1). */
  checkClaim(claimant: Claimant, file: FileId, mode: Mode): Grantee {
    const { exports, notices, states, layouts } = this.parts;
    const { user } = exports.requirePass(claimant, file, mode);
    // The data servers of another cluster come under names of their own, and the layout is their metadata server's.
    const notice = notices.find(claimant.stateid, file);
    if (notice) return this.checkNotice(notice, mode);
    const state = states.peek(claimant.stateid);
    const isValid = state?.file === file && !state.client.isGone && isSameClient(state.client.owner, claimant.owner);
    if (!isValid) throw new NfsError('BAD_STATEID');
    // With AUTH_SYS nothing is proved anyway, and Linux makes do with it where it finds no principal for a data server.
    const isProved =
      !claimant.origin.flavor.startsWith('krb5') || [claimant.machine, ''].includes(state.client.machine);
    if (!isProved) throw new NfsError('BAD_STATEID');
    this.checkState(state, user, mode);
    const modes = layouts.find(state.client, file)?.modes;
    if (!modes || (mode === 'write' && !modes.has('readWrite'))) throw new NfsError('PNFS_NO_LAYOUT');
    return { holder: state.client.id, user };
  }

  /** Reading is done as the user who gave the notice, whoever presents it. */
  private checkNotice(notice: CopyNotice, mode: Mode): Grantee {
    if (mode === 'write') throw new NfsError('OPENMODE');
    notice.requireExport();
    this.checkState(heirOf(notice.state), notice.user, mode);
    this.parts.notices.use(notice, { isReading: true });
    return { holder: notice.state.client.id, user: notice.user };
  }

  /** Whoever opened a file keeps that access, as in POSIX. Another user of the stateid needs permission now (§13.9.2.3). */
  private checkState(state: State, user: User, mode: Mode): void {
    if (state.kind === 'layout') throw new NfsError('BAD_STATEID');
    if (state.kind === 'delegation') this.checkDelegation(state, user, mode);
    else this.checkOpens(state, user, mode);
  }

  private checkOpens(state: OpenState | LockState, user: User, mode: Mode): void {
    const opens = opensBehind(state).filter(({ reservation }) => reservation.modes.access & SHARE[mode]);
    if (opens.length === 0) throw new NfsError('OPENMODE');
    if (opens.some(({ openers }) => (openers.get(user.uid) ?? 0) & SHARE[mode])) return;
    if (!mayTransfer(user, this.parts.namespace.inode(state.file), mode)) throw new NfsError('ACCESS');
  }

  private checkDelegation(delegation: DelegationState, user: User, mode: Mode): void {
    if (delegation.standing === 'revoked') throw new NfsError('BAD_STATEID');
    if (mode === 'write' && !delegation.isWrite) throw new NfsError('OPENMODE');
    if (!this.mayUse(delegation, user, mode)) throw new NfsError('ACCESS');
    if (mode === 'write') this.parts.delegations.unsettled.add(delegation);
  }
}

/**
 * Linux has an owner for each minor version, but one session with each data server, made by whichever mount came first.
 * So on a host with both 4.1 and 4.2 mounts, one's stateids arrive under the other's name.
 */
function isSameClient(a: Bytes, b: Bytes): boolean {
  const withoutMinorVersion = (owner: Bytes): Bytes => owner.replace(/^Linux NFSv4\.\d /, 'Linux NFSv4 ');
  return withoutMinorVersion(a) === withoutMinorVersion(b);
}
