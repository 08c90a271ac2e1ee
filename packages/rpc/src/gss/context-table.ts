import type { Bytes } from '@weft/xdr';

const SWEEP_MS = 10_000;

export interface Kept {
  readonly handle: Bytes;
  /** Where it was made from. */
  readonly address: string;
  readonly expiresAtMs: number;
  readonly context: { release(): void };
}

/** Contexts by handle. When it is full, the address that has the most gives one up, so none can push out the others'. */
export class ContextTable<Entry extends Kept> {
  private readonly entries = new Map<Bytes, Entry>();
  /** Each in the order of use. */
  private readonly byAddress = new Map<string, Set<Entry>>();
  private sweptAtMs = performance.now();

  /** `allows` says whether the table may have that many entries. */
  constructor(private readonly allows: (size: number, address: string) => boolean) {}

  find(handle: Bytes): Entry | undefined {
    return this.entries.get(handle);
  }

  /** Takes over the caller's hold on the context. */
  add(entry: Entry): void {
    this.sweep();
    this.entries.set(entry.handle, entry);
    const own = (this.byAddress.get(entry.address) ?? new Set()).add(entry);
    this.byAddress.set(entry.address, own);
    if (this.allows(this.entries.size, entry.address)) return;
    let largest = own.size > 1 ? own : undefined;
    for (const others of this.byAddress.values()) if (others.size > (largest?.size ?? 0)) largest = others;
    const [leastUsed = entry] = largest ?? [];
    this.remove(leastUsed);
  }

  touch(entry: Entry): void {
    const own = this.byAddress.get(entry.address);
    if (own?.delete(entry)) own.add(entry);
  }

  remove(entry: Entry): void {
    const own = this.byAddress.get(entry.address);
    if (!own?.delete(entry)) return;
    if (own.size === 0) this.byAddress.delete(entry.address);
    this.entries.delete(entry.handle);
    entry.context.release();
  }

  private sweep(): void {
    const now = performance.now();
    if (now - this.sweptAtMs < SWEEP_MS) return;
    this.sweptAtMs = now;
    for (const entry of this.entries.values()) if (entry.expiresAtMs <= now) this.remove(entry);
  }
}
