import { resolvesWithin, whenAborted } from '@weft/runtime';
import { Activities } from '../activities.ts';
import {
  type Coordinator,
  type Entry,
  type JournalBounds,
  type JournalEntry,
  LEADER_KEY,
  type Origin,
  type Term,
} from '../coordinator.ts';
import { checkWrite, onlyNews } from '../rules.ts';
import { Announcements } from './announcements.ts';
import { Compactor } from './compactor.ts';
import type { Connection } from './connection.ts';
import { winElection } from './election.ts';
import { EtcdTerm } from './etcd-term.ts';
import { readBounds, readEntries } from './journal-reader.ts';
import { encodeNumber, type Layout } from './layout.ts';
import { holds, isUnchanged, put } from './transactions.ts';
import { followChanges } from './watch.ts';

const CLOSE_PATIENCE_MS = 1500;

export class EtcdCoordinator implements Coordinator {
  private readonly activities = new Activities();
  private readonly announcements: Announcements;
  private readonly compactor: Compactor;

  constructor(
    private readonly etcd: Connection,
    private readonly layout: Layout,
    historyMs: number,
  ) {
    this.announcements = new Announcements(etcd);
    this.compactor = new Compactor(etcd, historyMs);
    void this.activities.run(undefined, (signal) => this.compactor.run(signal));
  }

  async get(key: string): Promise<Entry | undefined> {
    const [row] = await this.etcd.read(this.layout.key(key));
    return row && this.layout.decodeEntry(row);
  }

  async list(prefix: string): Promise<Entry[]> {
    const range = this.layout.keysStartingWith(prefix);
    const { kvs } = await this.etcd.call((client, options) => client.kv.range(range, options));
    return kvs.map((row) => this.layout.decodeEntry(row));
  }

  async swap(name: string, expected: number | undefined, value: Buffer | undefined): Promise<boolean> {
    checkWrite(name, value);
    const key = this.layout.key(name);
    // The write cannot be tried on a second member, which might deny what the first did. The read finds a live one.
    const [row] = await this.etcd.read(key);
    if ((row && Number(row.mod_revision)) !== expected) return false;
    const transaction = {
      compare: [isUnchanged(key, row)],
      success: [value ? put(key, value) : { request_delete_range: { key } }],
    };
    return (await this.etcd.callOnce((client, options) => client.kv.txn(transaction, options))).succeeded;
  }

  watch(prefix: string, callerSignal: AbortSignal, listener: (entries: Entry[]) => void): void {
    void this.activities.run(callerSignal, (signal) => {
      const tell = onlyNews(signal, listener);
      const range = this.layout.keysStartingWith(prefix);
      return followChanges(this.etcd, range, signal, async () => tell(await this.list(prefix)));
    });
  }

  announce(key: string, value: Buffer, callerSignal: AbortSignal): void {
    checkWrite(key, value);
    const copy = Buffer.from(value);
    void this.activities.run(callerSignal, (signal) => this.announcements.keep(this.layout.key(key), copy, signal));
  }

  async campaign(value: Buffer, callerSignal: AbortSignal): Promise<Term> {
    checkWrite(LEADER_KEY, value);
    return new Promise((resolve, reject) => {
      const campaign = this.activities.run(callerSignal, async (signal) => {
        // The caller is answered as soon as it gives up. The activity stays to take back a bid that is in flight.
        void whenAborted(signal).then(() => reject(signal.reason));
        const term = await this.takeOffice(value, signal);
        if (signal.aborted) return term.resign();
        void this.activities.run(undefined, (closing) => term.serve(closing));
        resolve(term);
      });
      campaign.catch(reject);
    });
  }

  journalBounds(): Promise<JournalBounds> {
    return readBounds(this.etcd, this.layout);
  }

  readJournal(after: number): AsyncIterable<JournalEntry> {
    return readEntries(this.etcd, this.layout, after);
  }

  async seed({ epoch, journalIndex, keys }: Origin): Promise<boolean> {
    const { layout } = this;
    for (const [key, value] of keys) checkWrite(key, value);
    // As in `swap`, the read finds a live member for the write, which is tried once.
    await this.etcd.read(layout.epoch);
    const transaction = {
      compare: [holds(layout.epoch, encodeNumber(0))],
      success: [
        put(layout.epoch, encodeNumber(epoch)),
        ...[layout.last, layout.trimmed].map((key) => put(key, encodeNumber(journalIndex))),
        ...Array.from(keys, ([key, value]) => put(layout.key(key), value)),
      ],
    };
    return (await this.etcd.callOnce((client, options) => client.kv.txn(transaction, options))).succeeded;
  }

  async close(): Promise<void> {
    await resolvesWithin(this.activities.stop(), CLOSE_PATIENCE_MS);
    this.etcd.close();
  }

  /** The term is held at first, unless etcd fails at that very moment. */
  private async takeOffice(value: Buffer, signal: AbortSignal): Promise<EtcdTerm> {
    const mandate = await winElection(this.etcd, this.layout, value, signal);
    const term = new EtcdTerm(this.etcd, this.layout, this.compactor, mandate);
    await term.renew();
    return term;
  }
}
