import type { FileId } from '@weft/cluster';
import { ANONYMOUS_STATEID, isSameStateid, NfsError, READ_BYPASS_STATEID, SHARE, type Stateid } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { Claim } from '@weft/proto';
import type { User } from '@weft/rpc';
import { type Bytes, bytesOfBuffer } from '@weft/xdr';
import type { Holder } from '../data/coupled-file.ts';
import { requireRegularFile } from '../namespace/inode.ts';
import type { Namespace } from '../namespace/namespace.ts';
import { mayTransfer } from '../namespace/permissions.ts';
import type { CopyNotice, CopyNotices } from './copy-notices.ts';
import type { LayoutTable } from './layout-table.ts';
import type { Recovery } from './recovery.ts';
import type { ShareTable } from './share-table.ts';
import { opensBehind, type State, type StateTable } from './state-table.ts';

type Mode = 'read' | 'write';

/** Decides who may read and write a file. The same rules bind I/O at the metadata server and at data servers. */
export class IoRights {
  constructor(
    private readonly namespace: Namespace,
    private readonly states: StateTable,
    private readonly shares: ShareTable,
    private readonly layouts: LayoutTable,
    private readonly recovery: Recovery,
    private readonly notices: CopyNotices,
  ) {}

  /** For READ, WRITE and a change of size at the metadata server. */
  check(client: Client, user: User, file: FileId, stateid: Stateid, mode: Mode): void {
    const inode = requireRegularFile(this.namespace.inode(file));
    if (!isSameStateid(stateid, ANONYMOUS_STATEID) && !isSameStateid(stateid, READ_BYPASS_STATEID)) {
      const notice = this.notices.find(stateid.other, file);
      if (notice) this.checkNotice(notice, mode);
      else this.checkState(this.states.find(client, stateid, file), user, mode);
      return;
    }
    if (!mayTransfer(user, inode, mode)) throw new NfsError('ACCESS');
    this.recovery.requireNoReclaimOf('denyModes', file);
    if (this.shares.conflicts(file, { access: SHARE[mode], deny: SHARE.none })) throw new NfsError('LOCKED');
  }

  /** For I/O at a data server, which also needs a layout (RFC 8881 §13.9.1). */
  checkClaim(claim: Claim, file: FileId, mode: Mode): Holder {
    // The data servers of another cluster come under names of their own, and the layout is their metadata server's.
    const notice = this.notices.find(bytesOfBuffer(claim.stateid), file);
    if (notice) return this.checkNotice(notice, mode);
    const state = this.states.peek(bytesOfBuffer(claim.stateid));
    const isValid =
      state?.file === file &&
      !state.client.isGone &&
      isSameClient(state.client.owner, bytesOfBuffer(claim.clientOwner));
    if (!isValid) throw new NfsError('BAD_STATEID');
    this.checkState(state, claim, mode);
    const modes = this.layouts.find(state.client, file)?.modes;
    if (!modes || (mode === 'write' && !modes.has('readWrite'))) throw new NfsError('PNFS_NO_LAYOUT');
    return state.client.id;
  }

  /** Reading is done as the user who gave the notice, whoever presents it. */
  private checkNotice(notice: CopyNotice, mode: Mode): Holder {
    if (mode === 'write') throw new NfsError('OPENMODE');
    this.checkState(notice.state, notice.user, mode);
    this.notices.use(notice, { isReading: true });
    return notice.state.client.id;
  }

  /** Whoever opened a file keeps that access, as in POSIX. Another user of the stateid needs permission now (§13.9.2.3). */
  private checkState(state: State, user: User, mode: Mode): void {
    if (state.kind === 'layout') throw new NfsError('BAD_STATEID');
    const opens = opensBehind(state).filter(({ reservation }) => reservation.modes.access & SHARE[mode]);
    if (opens.length === 0) throw new NfsError('OPENMODE');
    if (opens.some(({ openers }) => (openers.get(user.uid) ?? 0) & SHARE[mode])) return;
    if (!mayTransfer(user, this.namespace.inode(state.file), mode)) throw new NfsError('ACCESS');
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
