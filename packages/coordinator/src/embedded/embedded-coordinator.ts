import { setImmediate as nextTurn } from 'node:timers/promises';
import { sleep } from '@weft/runtime';
import { Activities, closedError } from '../activities.ts';
import {
  type Coordinator,
  CoordinatorUnavailable,
  type Entry,
  type JournalBounds,
  type JournalEntry,
  LEADER_KEY,
  type Origin,
  type Term,
} from '../coordinator.ts';
import { checkIndex, checkNotTrimmed, checkWrite, nextEpoch, onlyNews } from '../rules.ts';
import { EmbeddedTerm } from './embedded-term.ts';
import { Store } from './store.ts';

const ELECTION_RETRY_MS = 1000;

/** A coordinator for the services of one process. The caller keeps other processes out of `folder`. */
export async function openEmbeddedCoordinator(folder: string): Promise<Coordinator> {
  return new EmbeddedCoordinator(await Store.open(folder));
}

function copyOf(entry: Entry): Entry {
  return { ...entry, value: Buffer.from(entry.value) };
}

class EmbeddedCoordinator implements Coordinator {
  /** Announcements and the leader key, which must not outlive the process. */
  private readonly transient = new Map<string, Entry>();
  private readonly activities = new Activities();
  private term: Term | undefined;
  private isClosed = false;

  constructor(private readonly store: Store) {}

  async get(key: string): Promise<Entry | undefined> {
    this.checkOpen();
    const entry = this.find(key);
    return entry && copyOf(entry);
  }

  async list(prefix: string): Promise<Entry[]> {
    this.checkOpen();
    return this.listing(prefix);
  }

  async swap(key: string, expected: number | undefined, value: Buffer | undefined): Promise<boolean> {
    checkWrite(key, value);
    return this.store.exclusively(async () => {
      const found = this.find(key);
      if (found?.revision !== expected) return false;
      await this.store.writeEntry(key, value);
      if (key === LEADER_KEY) await this.term?.resign();
      if (found) this.withdraw(found);
      return true;
    });
  }

  watch(prefix: string, callerSignal: AbortSignal, listener: (entries: Entry[]) => void): void {
    void this.activities.run(callerSignal, async (signal) => {
      const tell = onlyNews(signal, listener);
      while (!signal.aborted) {
        // A listener runs on a stack of its own, as it does with etcd, and never in the middle of a write.
        await nextTurn();
        const changed = this.nextChange(signal);
        tell(this.listing(prefix));
        await changed;
      }
    });
  }

  announce(key: string, value: Buffer, callerSignal: AbortSignal): void {
    checkWrite(key, value);
    void this.activities.run(callerSignal, async (signal) => {
      if (signal.aborted) return;
      const entry = this.publish(key, value, this.store.nextRevision());
      await this.store.changes.until(() => this.transient.get(key) !== entry, { signal });
      this.withdraw(entry);
    });
  }

  async campaign(value: Buffer, callerSignal: AbortSignal): Promise<Term> {
    checkWrite(LEADER_KEY, value);
    return this.activities.run(callerSignal, async (signal) => {
      for (;;) {
        await this.store.changes.until(() => !this.find(LEADER_KEY), { signal });
        signal.throwIfAborted();
        try {
          const term = await this.store.exclusively(() => this.takeOffice(value, signal));
          if (term) return term;
        } catch (error) {
          if (!(error instanceof CoordinatorUnavailable)) throw error;
          await sleep(ELECTION_RETRY_MS, signal);
        }
      }
    });
  }

  async journalBounds(): Promise<JournalBounds> {
    this.checkOpen();
    return this.store.bounds;
  }

  async *readJournal(after: number): AsyncIterable<JournalEntry> {
    checkIndex(after, 0);
    const { last } = await this.journalBounds();
    for (let position = after; position < last; ) {
      const page = await this.store.exclusively(() => {
        checkNotTrimmed(position, this.store.bounds);
        return this.store.journalPage(position, last);
      });
      yield* page;
      position += page.length;
    }
  }

  async seed(origin: Origin): Promise<boolean> {
    for (const [key, value] of origin.keys) checkWrite(key, value);
    return this.store.exclusively(async () => {
      if (this.store.epoch > 0) return false;
      await this.store.seed(origin);
      return true;
    });
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.activities.stop();
    await this.term?.resign();
    await this.store.close();
  }

  private async takeOffice(value: Buffer, signal: AbortSignal): Promise<Term | undefined> {
    if (this.find(LEADER_KEY)) return undefined;
    const epoch = nextEpoch(this.store.epoch);
    const revision = await this.store.writeEpoch(epoch);
    signal.throwIfAborted();
    const entry = this.publish(LEADER_KEY, value, revision);
    this.term = new EmbeddedTerm(this.store, epoch, () => this.withdraw(entry));
    return this.term;
  }

  private find(key: string): Entry | undefined {
    return this.transient.get(key) ?? this.store.entries.get(key);
  }

  private listing(prefix: string): Entry[] {
    return [...new Map([...this.store.entries, ...this.transient]).values()]
      .filter(({ key }) => key.startsWith(prefix))
      .sort((a, b) => Buffer.compare(Buffer.from(a.key), Buffer.from(b.key)))
      .map(copyOf);
  }

  private publish(key: string, value: Buffer, revision: number): Entry {
    const entry = copyOf({ key, value, revision });
    this.transient.set(key, entry);
    this.store.changes.changed();
    return entry;
  }

  private withdraw(entry: Entry): void {
    if (this.transient.get(entry.key) !== entry) return;
    this.transient.delete(entry.key);
    this.store.changes.changed();
  }

  private async nextChange(signal: AbortSignal): Promise<void> {
    let checks = 0;
    await this.store.changes.until(() => checks++ > 0, { signal });
  }

  private checkOpen(): void {
    if (this.isClosed) throw closedError();
  }
}
