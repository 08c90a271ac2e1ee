import { type Claimant, claimantOf, claimOf, type FileId } from '@weft/cluster';
import { NfsError, STATUS_NUMBERS } from '@weft/nfs';
import type { GrantDraft, GrantRequest } from '@weft/proto';
import type { User } from '@weft/rpc';
import { loadInode, requireRegularFile } from '../namespace/inode.ts';
import { modeAfterWrite } from '../namespace/permissions.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import type { AttributeSetter } from './attribute-setter.ts';
import { type Holder, MDS_HOLDER } from './coupled-file.ts';
import type { Coupling } from './coupling.ts';
import type { DataServerLink } from './data-server-link.ts';
import type { DataServers } from './data-servers.ts';

/** Whose a grant is, and as whom its I/O is done. */
export interface Grantee {
  readonly holder: Holder;
  readonly user: User;
}

/** Throws the status that the client is to get from the data server. */
export type CheckClaim = (claimant: Claimant, file: FileId, mode: 'read' | 'write') => Grantee;

/** Answers the data servers' requests for grants. */
export class GrantDesk {
  constructor(
    private readonly store: MetadataStore,
    private readonly servers: DataServers,
    private readonly coupling: Coupling,
    private readonly setter: AttributeSetter,
    private readonly checkClaim: CheckClaim,
  ) {}

  async answer(link: DataServerLink, request: GrantRequest): Promise<void> {
    const { id } = request;
    const grant = await this.decide(link, request).catch((error) => ({
      id,
      status: STATUS_NUMBERS[error instanceof NfsError ? error.status : 'DELAY'],
    }));
    link.outbox.next().grants.push(grant);
  }

  /**
   * Sends the grant that the first write of a new file will need, while the file's creation is being journaled. It need
   * not wait for the dirty mark: nobody has the file's handle until that is durable.
   */
  offer(file: FileId, claimant: Claimant): void {
    if (!this.coupling.awaitsFirstWrite(file) || this.setter.isBusy(file)) return;
    const inode = loadInode(this.store, file);
    const { firstSlot, size } = inode;
    const link = this.servers.attachedLeaderOf(firstSlot);
    if (!link) return;
    const { holder, user } = this.checkClaim(claimant, file, 'write');
    if (modeAfterWrite(user, inode) !== inode.mode) return;
    this.coupling.record(file, link, holder, true);
    const grant = { holder: String(holder), firstSlot, size: String(size) };
    link.outbox.next().offers.push({ fileId: String(file), claim: claimOf(claimant), grant });
  }

  private async decide(link: DataServerLink, { id, fileId, write, claim, readEnd }: GrantRequest): Promise<GrantDraft> {
    const file = Number(fileId) as FileId;
    const since = this.store.exposures;
    for (let wait = this.setter.obstacle(file); wait; wait = this.setter.obstacle(file)) await wait;

    // The check and the record are one step. From then on a revocation reaches this server, and voids this answer.
    if (!link.isOpen) throw new NfsError('DELAY');
    const inode = requireRegularFile(loadInode(this.store, file));
    const grantee = claim && this.checkClaim(claimantOf(claim), file, write ? 'write' : 'read');
    const holder = grantee?.holder ?? MDS_HOLDER;
    const isPass = readEnd !== '0' && !inode.isDirty && BigInt(readEnd) >= inode.size;
    if (!isPass) this.coupling.record(file, link, holder, write);
    if (write && grantee) this.setter.prepareForWrite(grantee.user, file);

    const refreshing = write ? undefined : this.coupling.refresh(file);
    const { size } = refreshing ? await refreshing.then(() => loadInode(this.store, file)) : inode;
    await this.store.barrier(since);
    return { id, holder: String(holder), firstSlot: inode.firstSlot, size: String(size), isPass };
  }
}
