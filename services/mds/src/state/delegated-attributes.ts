import type { Filehandles, FileId } from '@weft/cluster';
import { type Attributes, attributeMask, nsOfTime, type Time, unpackAttributes } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { ignore, maxOf, minOf, sleep, wallClockNs, within } from '@weft/runtime';
import type { Coupling } from '../data/coupling.ts';
import { loadInode, modified, touched } from '../namespace/inode.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { inodes } from '../store/schema.ts';
import { Contended } from './contention.ts';
import type { DelegationRecalls } from './delegation-recalls.ts';
import type { DelegationTable } from './delegation-table.ts';
import type { DelegationState } from './state-table.ts';

const ANSWER_PATIENCE_MS = 1000;
const SETTLE_INTERVAL_MS = 5000;
const SETTLED_AT_ONCE = 16;
const CONTENT = attributeMask('change', 'size');
const CONTENT_AND_TIMES = attributeMask('change', 'size', 'delegatedAccessTime', 'delegatedModifyTime');

interface Parts {
  readonly store: MetadataStore;
  readonly table: DelegationTable;
  readonly recalls: DelegationRecalls;
  readonly coupling: Coupling;
  readonly handles: Filehandles;
}

/** The attributes that only the holder of a write delegation knows (RFC 8881 §10.4.3, and RFC 9754 §5). */
export class DelegatedAttributes {
  constructor(private readonly parts: Parts) {}

  /**
   * Brings the inode up to date with another client's write delegation, and resolves to the size if that client has more
   * than it has written. Undefined when there is no such delegation. A holder that does not answer is recalled.
   */
  learn(client: Client, file: FileId): Promise<bigint | undefined> | undefined {
    const [delegation] = this.parts.table.against(client, file, 'read');
    return delegation && this.learnFrom(delegation);
  }

  /** It waits for the writes that have been made, whose reports would otherwise replace the times. */
  async setTimes({ file }: DelegationState, { delegatedAccessTime, delegatedModifyTime }: Attributes): Promise<void> {
    const { store, coupling } = this.parts;
    await coupling.refresh(file);
    const inode = loadInode(store, file);
    const accessTime = nsOf(delegatedAccessTime) ?? inode.accessTime;
    const modifyTime = nsOf(delegatedModifyTime) ?? inode.modifyTime;
    if (accessTime === inode.accessTime && modifyTime === inode.modifyTime) return;
    const now = wallClockNs();
    // The change was made when the client says, and not when it has got round to telling.
    const metadataTime = maxOf(inode.metadataTime + 1n, minOf(modifyTime, now));
    const changed =
      modifyTime === inode.modifyTime ? inode : { ...touched(inode, now), metadataTime, modifyTimeSetAt: now };
    store.transact((transaction) => transaction.put(inodes, file, { ...changed, accessTime, modifyTime }));
  }

  /**
   * Linux keeps a delegation for minutes after it has closed the file. So that neither the times depend on that client's
   * life nor the size on a data server's, both are fetched every few seconds from files that have been written.
   */
  async keepSettling(signal: AbortSignal): Promise<void> {
    const { unsettled } = this.parts.table;
    while (!signal.aborted) {
      const due = [...unsettled].values();
      await sleep(SETTLE_INTERVAL_MS, signal);
      const work = async (): Promise<void> => {
        for (const each of due) if (!signal.aborted && unsettled.delete(each)) await this.settle(each).catch(ignore);
      };
      await Promise.all(Array.from({ length: SETTLED_AT_ONCE }, work));
    }
  }

  private async settle(delegation: DelegationState): Promise<void> {
    await this.parts.coupling.revoke(delegation.file, [delegation.client.id]);
    const attributes = delegation.hasTimes ? await this.ask(delegation) : undefined;
    if (attributes) await this.setTimes(delegation, attributes);
  }

  private async learnFrom(delegation: DelegationState): Promise<bigint | undefined> {
    const { store, recalls, coupling } = this.parts;
    const { file, hasTimes, changeAtGrant } = delegation;
    const attributes = await this.ask(delegation);
    if (!attributes) throw new Contended(recalls.recall(delegation));
    await (hasTimes ? this.setTimes(delegation, attributes) : coupling.refresh(file));
    const inode = loadInode(store, file);
    const { change = changeAtGrant, size = 0n } = attributes;
    if ((change === changeAtGrant || change === inode.change) && size <= inode.size) return undefined;
    const changed = (hasTimes ? touched : modified)(inode, wallClockNs());
    store.transact((transaction) => transaction.put(inodes, file, changed));
    return size > inode.size ? size : undefined;
  }

  /** Undefined when there is no answer that still holds. */
  private async ask(delegation: DelegationState): Promise<Attributes | undefined> {
    const { client, file, hasTimes, reference } = delegation;
    const holds = (): boolean => delegation.standing === 'held' || delegation.standing === 'recalled';
    if (!holds()) return undefined;
    const args = { filehandle: this.parts.handles.handleOf(file), mask: hasTimes ? CONTENT_AND_TIMES : CONTENT };
    const answer = await within(client.ask('CB_GETATTR', args, [reference]), ANSWER_PATIENCE_MS);
    try {
      return answer?.result && holds() ? unpackAttributes(answer.result) : undefined;
    } catch {
      return undefined;
    }
  }
}

/** A time that is not one is ignored. */
function nsOf(time: Time | undefined): bigint | undefined {
  return time && time.nanoseconds < 1e9 ? nsOfTime(time) : undefined;
}
