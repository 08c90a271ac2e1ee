import type { FileId } from '@weft/cluster';
import { NfsError, STATUS_NUMBERS } from '@weft/nfs';
import type { Claim, GrantDraft, GrantRequest } from '@weft/proto';
import { loadInode, requireRegularFile } from '../namespace/inode.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import type { AttributeSetter } from './attribute-setter.ts';
import { type Holder, MDS_HOLDER } from './coupled-file.ts';
import type { Coupling } from './coupling.ts';
import type { DataServerLink } from './data-server-link.ts';

/** Returns the holder of a claim, or throws the status that the client is to get from the data server. */
export type CheckClaim = (claim: Claim, file: FileId, mode: 'read' | 'write') => Holder;

/** Answers the data servers' requests for grants. */
export class GrantDesk {
  constructor(
    private readonly store: MetadataStore,
    private readonly coupling: Coupling,
    private readonly setter: AttributeSetter,
    private readonly checkClaim: CheckClaim,
  ) {}

  async answer(link: DataServerLink, request: GrantRequest): Promise<void> {
    const grant = await this.decide(link, request).catch((error) => ({
      status: STATUS_NUMBERS[error instanceof NfsError ? error.status : 'DELAY'],
    }));
    link.outbox.next().grants.push({ ...grant, id: request.id });
  }

  private async decide(link: DataServerLink, { fileId, write, claim }: GrantRequest): Promise<GrantDraft> {
    const file = Number(fileId) as FileId;
    const since = this.store.exposures;
    for (let wait = this.setter.obstacle(file); wait; wait = this.setter.obstacle(file)) await wait;

    // The check and the record are one step. From then on a revocation reaches this server, and voids this answer.
    if (!link.isOpen) throw new NfsError('DELAY');
    const { firstSlot } = requireRegularFile(loadInode(this.store, file));
    const holder = claim ? this.checkClaim(claim, file, write ? 'write' : 'read') : MDS_HOLDER;
    this.coupling.record(file, link, holder, write);
    if (write && claim) this.setter.prepareForWrite(claim, file);

    if (!write) await this.coupling.refresh(file);
    const { size } = loadInode(this.store, file);
    await this.store.barrier(since);
    return { holder: String(holder), firstSlot, size: String(size) };
  }
}
