import type { Term } from '@weft/coordinator';
import type { Histogram } from '@weft/monitoring';
import { allDone, type Logger, RecentCache } from '@weft/runtime';
import { type Bytes, decode } from '@weft/xdr';
import type { Batch, Writes } from './batch.ts';
import { Checkpointer } from './checkpointer.ts';
import { JournalSizes } from './journal-sizes.ts';
import { JournalWriter } from './journal-writer.ts';
import type { Replica } from './replica.ts';
import type { Event, NotedEvent } from './schema.ts';
import type { ListedTable, Table } from './table.ts';
import { type Change, type Records, Transaction } from './transaction.ts';

const CACHED_RECORDS = 65_536;

/**
 * The metadata as the active server sees it: the replica, and over it the changes that the replica does not have yet.
 *
 * Reads and transactions are synchronous, so an operation that does not wait is atomic without a lock. A change is
 * visible here before it is durable. Whoever is about to reveal what they read must first pass `barrier`.
 */
export class MetadataStore implements Records {
  /** Rises whenever a record that is not durable is written or read. */
  exposures = 0;
  /** While there is one, it is asked about each event, just before the change takes effect. */
  witness: { note(event: Event, after: Records): NotedEvent } | undefined;
  readonly journalSizes = new JournalSizes();
  private readonly overlay = new Map<Bytes, { readonly change: Change; readonly index: number }>();
  private readonly cache = new RecentCache<Bytes, unknown>(CACHED_RECORDS);
  private readonly journal: JournalWriter;
  private readonly checkpointer: Checkpointer;
  private shared: Batch | undefined;

  /** The replica must have caught up with the journal during `term`. */
  constructor(
    private readonly replica: Replica,
    term: Term,
    log: Logger,
  ) {
    this.journal = new JournalWriter(term, replica.applied, this.journalSizes, log);
    this.checkpointer = new Checkpointer(replica, (index, writes) => this.retire(index, writes), log);
  }

  /** Writes the journal and the replica until `signal` aborts. It rejects when the journal cannot go on. */
  async run(signal: AbortSignal): Promise<void> {
    const stop = new AbortController();
    const journaling = this.journal.run(this.checkpointer, signal).finally(() => stop.abort());
    await allDone([journaling, this.checkpointer.run(stop.signal)]);
  }

  get appendDurations(): Histogram {
    return this.journal.durations;
  }

  get durableIndex(): number {
    return this.journal.durableIndex;
  }

  get<Key, Value>(table: Table<Key, Value>, key: Key): Value | undefined {
    const storedKey = table.keyOf(key);
    const recent = this.overlay.get(storedKey);
    if (recent) {
      if (recent.index > this.journal.durableIndex) this.exposures++;
      return recent.change.value as Value | undefined;
    }
    const cached = table.isCached ? this.cache.get(storedKey) : undefined;
    if (cached !== undefined) return cached as Value;
    const stored = this.replica.get(storedKey);
    if (!stored) return undefined;
    const value = decode(table.codec, stored);
    if (table.isCached) this.cache.set(storedKey, value);
    return value;
  }

  /** Up to `limit` records of `from`'s group, in key order, starting at `from`. */
  list<Key, Value>(table: ListedTable<Key, Value>, from: Key, limit: number): [Key, Value][] {
    const group = table.groupOf(from);
    const start = table.keyOf(from);
    const records: [Bytes, Value][] = [];
    let deletions = 0;
    for (const [key, { change, index }] of this.overlay) {
      if (!key.startsWith(group) || key < start) continue;
      if (index > this.journal.durableIndex) this.exposures++;
      if (change.encoded === undefined) deletions++;
      else records.push([key, change.value as Value]);
    }
    for (const { key, value } of this.replica.list(group, start, limit + deletions)) {
      if (!this.overlay.has(key)) records.push([key, decode(table.codec, value)]);
    }
    records.sort(([a], [b]) => (a < b ? -1 : 1));
    return records.slice(0, limit).map(([key, value]) => [table.parse(key), value]);
  }

  /** Runs `body`, and applies what it wrote unless it throws. */
  transact<T>(body: (transaction: Transaction) => T): T {
    const transaction = new Transaction(this);
    const result = body(transaction);
    const { event } = transaction;
    if (transaction.changes.size === 0 && !event) return result;
    const noted = event && (this.witness?.note(event, transaction) ?? { event, circumstances: undefined });
    const batch = this.shared ?? this.journal.batch();
    if (noted) batch.note(noted);
    for (const [key, change] of transaction.changes) {
      batch.write(key, change.encoded);
      this.overlay.set(key, { change, index: batch.index });
    }
    this.exposures++;
    return result;
  }

  /** Puts the few small transactions of `body` into one journal entry, so that no crash parts them. */
  together(body: () => void): void {
    this.shared = this.journal.batch();
    try {
      body();
    } finally {
      this.shared = undefined;
    }
  }

  /** Resolves when every change so far is durable, and rejects if one never will be. Undefined when all are. */
  durable(): Promise<void> | undefined {
    return this.journal.durable();
  }

  /** Like `durable`, for what was read or written since `exposures` had the value `since`. */
  barrier(since: number): Promise<void> | undefined {
    return since === this.exposures ? undefined : this.durable();
  }

  private retire(applied: number, writes: Writes): void {
    for (const key of writes.keys()) {
      const recent = this.overlay.get(key);
      if (!recent || recent.index > applied) continue;
      this.overlay.delete(key);
      if (recent.change.isCached) this.cache.set(key, recent.change.value);
      else this.cache.delete(key);
    }
  }
}
