import type { Args } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { maxOf } from '@weft/runtime';
import type { LayoutState } from './state-table.ts';

/** For how long a client that has reported an error counts as having trouble. */
const TROUBLE_MS = 300_000;

/** What clients say of their own I/O at data servers (RFC 7862 §15.6 and §15.7). It shows paths that no server can see. */
export class LayoutReports {
  errors = 0;
  readonly bytes = { read: 0, write: 0 };
  private readonly lastErrorAtMs = new WeakMap<Client, number>();
  private readonly totals = new WeakMap<LayoutState, Record<'read' | 'write', bigint>>();

  noteErrors(client: Client, count: number): void {
    this.errors += count;
    if (count > 0) this.lastErrorAtMs.set(client, performance.now());
  }

  /** A report has the totals since the file was opened, and may overtake an earlier one. */
  noteStatistics(layout: LayoutState, { read, written }: Args<'LAYOUTSTATS'>): void {
    const before = this.totals.get(layout) ?? { read: 0n, write: 0n };
    const after = { read: maxOf(before.read, read.bytes), write: maxOf(before.write, written.bytes) };
    this.totals.set(layout, after);
    this.bytes.read += Number(after.read - before.read);
    this.bytes.write += Number(after.write - before.write);
  }

  hasTrouble(client: Client): boolean {
    return performance.now() - (this.lastErrorAtMs.get(client) ?? Number.NEGATIVE_INFINITY) < TROUBLE_MS;
  }
}
