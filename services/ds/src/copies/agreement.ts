import type { FileId, SlotId } from '@weft/cluster';

/** One comparison of a follower's copy with the primary's. It counts only while it is the current one. */
export interface Comparison {
  /** That of a pending copy, or 0 for a replica. */
  readonly sinceEpoch: number;
  /** From 0 to 1. */
  progress: number;
  /** Files to be compared before it ends, even if they have been already. */
  readonly again: Set<FileId>;
}

/** Which copies of the slots that this server leads are known to equal its own. Any doubt calls for a new comparison. */
export class Agreement {
  private readonly comparisons = new Map<string, Map<SlotId, Comparison>>();
  /** Copies whose disk refused a change, each with the epoch of the map at the time. */
  private readonly failures = new Map<string, Map<SlotId, number>>();

  find(slot: SlotId, name: string): Comparison | undefined {
    return this.comparisons.get(name)?.get(slot);
  }

  holds(slot: SlotId, name: string): boolean {
    return this.find(slot, name)?.progress === 1;
  }

  hasFailedSince(slot: SlotId, name: string, epoch: number): boolean {
    return (this.failures.get(name)?.get(slot) ?? 0) >= epoch;
  }

  begin(slot: SlotId, name: string, sinceEpoch: number): Comparison {
    const comparison = { sinceEpoch, progress: 0, again: new Set<FileId>() };
    this.comparisons.set(name, (this.comparisons.get(name) ?? new Map()).set(slot, comparison));
    this.failures.get(name)?.delete(slot);
    return comparison;
  }

  compareAgain(slot: SlotId, name: string, file: FileId): void {
    if (!this.holds(slot, name)) this.find(slot, name)?.again.add(file);
  }

  doubt(slot: SlotId, name: string): void {
    this.comparisons.get(name)?.delete(slot);
  }

  fail(slot: SlotId, name: string, epoch: number): void {
    this.doubt(slot, name);
    this.failures.set(name, (this.failures.get(name) ?? new Map()).set(slot, epoch));
  }

  doubtServer(name: string): void {
    this.comparisons.delete(name);
  }

  doubtAll(): void {
    this.comparisons.clear();
  }
}
