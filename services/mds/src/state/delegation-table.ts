import type { FileId } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { Bytes } from '@weft/xdr';
import type { MetadataStore } from '../store/metadata-store.ts';
import { type DelegationMark, delegationMarks } from '../store/schema.ts';
import type { Recovery } from './recovery.ts';
import type { DelegationState } from './state-table.ts';

const NONE: readonly DelegationState[] = [];

/** Who holds a delegation of which file, and who did in the last term. One stays here until nothing honours it. */
export class DelegationTable {
  count = 0;
  /** The write delegations under which the file may have changed since it was last asked about. */
  readonly unsettled = new Set<DelegationState>();
  private readonly files = new Map<FileId, Map<Client, DelegationState>>();
  private readonly counts = new WeakMap<Client, number>();
  /** For each file, the owners that may reclaim a delegation. */
  private readonly earlier = new Map<FileId, Map<Bytes, DelegationMark>>();

  constructor(
    private readonly store: MetadataStore,
    private readonly recovery: Recovery,
  ) {
    const marks = store.list(delegationMarks, { file: 0 as FileId, owner: '' }, Number.MAX_SAFE_INTEGER);
    for (const [{ file, owner }, mark] of marks)
      this.earlier.set(file, (this.earlier.get(file) ?? new Map()).set(owner, mark));
  }

  /** Whether none is held, and none may be reclaimed. */
  get isEmpty(): boolean {
    return this.count + this.earlier.size === 0;
  }

  find(client: Client, file: FileId): DelegationState | undefined {
    return this.files.get(file)?.get(client);
  }

  countOf(client: Client): number {
    return this.counts.get(client) ?? 0;
  }

  /** Other clients' delegations that stand in the way of reading or of changing the file. */
  against(client: Client, file: FileId, mode: 'read' | 'write'): readonly DelegationState[] {
    const held = this.files.get(file);
    if (!held || (mode === 'read' && held.size > 1)) return NONE;
    return [...held.values()].filter((each) => each.client !== client && (each.isWrite || mode === 'write'));
  }

  /** Throws GRACE while another client may yet reclaim a delegation that would stand in the way. */
  requireNoReclaim({ owner: own }: Client, file: FileId, mode: 'read' | 'write'): void {
    for (const [owner, { isWrite }] of this.earlier.get(file) ?? [])
      if (owner !== own && (isWrite || mode === 'write') && this.recovery.isAwaited(owner)) throw new NfsError('GRACE');
  }

  /** Undefined unless the client may reclaim such a delegation. */
  reclaimable({ owner }: Client, file: FileId, isWrite: boolean): DelegationMark | undefined {
    const mark = this.earlier.get(file)?.get(owner);
    return mark?.isWrite || !isWrite ? mark : undefined;
  }

  add(delegation: DelegationState): void {
    const { client, file, isWrite, changeAtGrant } = delegation;
    this.files.set(file, (this.files.get(file) ?? new Map()).set(client, delegation));
    this.counts.set(client, this.countOf(client) + 1);
    this.count++;
    if (isWrite) this.unsettled.add(delegation);
    this.earlier.get(file)?.delete(client.owner);
    this.recovery.remember(client);
    this.store.transact((transaction) =>
      transaction.put(delegationMarks, { file, owner: client.owner }, { isWrite, changeAtGrant }),
    );
  }

  /** Once this is durable, the client cannot reclaim the delegation. */
  unmark({ file, client: { owner } }: DelegationState): void {
    this.store.transact((transaction) => transaction.delete(delegationMarks, { file, owner }));
  }

  remove(delegation: DelegationState): void {
    const { client, file } = delegation;
    const held = this.files.get(file);
    held?.delete(client);
    if (held?.size === 0) this.files.delete(file);
    this.counts.set(client, this.countOf(client) - 1);
    this.count--;
    this.unsettled.delete(delegation);
  }

  /** For the end of grace. */
  dropUnclaimed(): void {
    for (const [file, owners] of this.earlier)
      for (const owner of owners.keys())
        this.store.transact((transaction) => transaction.delete(delegationMarks, { file, owner }));
    this.earlier.clear();
  }
}
