/** About what etcd spends on a key beside its value. It also bounds how many entries a limit allows. */
export const ENTRY_OVERHEAD_BYTES = 512;

/** How much room the entries of the journal take. One that it has not been told of counts as none. */
export class JournalSizes {
  private readonly sizes = new Map<number, number>();
  private totalBytes = 0;
  private first = Number.POSITIVE_INFINITY;

  /** Entries may be added in any order, and more than once. */
  add(index: number, entryBytes: number): void {
    if (this.sizes.has(index)) return;
    this.sizes.set(index, entryBytes + ENTRY_OVERHEAD_BYTES);
    this.totalBytes += entryBytes + ENTRY_OVERHEAD_BYTES;
    this.first = Math.min(this.first, index);
  }

  dropUpTo(index: number): void {
    for (; this.first <= index; this.first++) {
      this.totalBytes -= this.sizes.get(this.first) ?? 0;
      this.sizes.delete(this.first);
    }
  }

  /** The last entry that has to go for the rest to fit `limitBytes`, or 0 when they all fit. */
  overflow(limitBytes: number): number {
    if (this.totalBytes <= limitBytes) return 0;
    let index = this.first - 1;
    for (let bytes = this.totalBytes; bytes > limitBytes; ) bytes -= this.sizes.get(++index) ?? 0;
    return index;
  }
}
