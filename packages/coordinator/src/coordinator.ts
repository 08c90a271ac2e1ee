/**
 * What the services of a cluster agree through. There are two implementations, etcd and an embedded one,
 * and one contract test holds both to the comments in this file.
 *
 * Every call is linearizable and every write durable when its promise resolves. A call that cannot reach the
 * store rejects with `CoordinatorUnavailable` within a few seconds; a write that did so may have happened.
 * Keys hold 1 KiB at most and values 1 MiB. A call that breaks a rule of this file fails with a `RangeError`.
 */
export interface Coordinator {
  get(key: string): Promise<Entry | undefined>;

  /** The entries whose keys start with `prefix`, in the order of their keys' UTF-8 bytes. */
  list(prefix: string): Promise<Entry[]>;

  /**
   * Writes the key, or deletes it when `value` is undefined, provided that its revision is still `expected`
   * (undefined: provided that it does not exist). Returns whether it did.
   */
  swap(key: string, expected: number | undefined, value: Buffer | undefined): Promise<boolean>;

  /**
   * Calls `listener` with `list(prefix)`: soon, and again after every change, until `signal` aborts.
   * Changes may be merged, but a listing is never older than the one before. It outlasts outages.
   * `listener` must not throw.
   */
  watch(prefix: string, signal: AbortSignal, listener: (entries: Entry[]) => void): void;

  /**
   * Keeps a key in place until `signal` aborts or, give or take a few seconds, this process dies.
   * It is put back after an outage. A later announcement of the key replaces this one, and is left alone
   * when this one ends. An announcement that another process replaced returns if the key goes missing.
   * Use a key either with `announce` or with `swap`.
   */
  announce(key: string, value: Buffer, signal: AbortSignal): void;

  /**
   * Resolves when the caller leads, waiting through outages and other leaders; rejects when `signal` aborts first.
   * While the term lasts, `LEADER_KEY` holds `value`. Deleting that key ends the term; `signal` does not.
   */
  campaign(value: Buffer, signal: AbortSignal): Promise<Term>;

  journalBounds(): Promise<JournalBounds>;

  /**
   * The journal entries above index `after`, in order, up to the one that was last when the reading began.
   * Throws `JournalTrimmed` when the next one is gone, which can also happen part of the way through.
   */
  readJournal(after: number): AsyncIterable<JournalEntry>;

  /**
   * Atomically writes the keys, and makes epochs and the journal go on from where `origin` says, provided that nobody
   * has ever led and that this has not been done before. Returns whether it did.
   */
  seed(origin: Origin): Promise<boolean>;

  /** Resigns, withdraws announcements and ends watches. It does not wait long for a store that is away. */
  close(): Promise<void>;
}

/** One spell of leadership. Only the leader writes the journal. */
export interface Term {
  /** Above that of every earlier term of the cluster, and at most 2^32 - 1. The first is 1. */
  readonly epoch: number;

  /**
   * Whether it is certain, by this process's monotonic clock, that no rival has been elected.
   * It turns false during an outage or after a long pause, and true again if no rival was elected meanwhile.
   */
  isHeld(): boolean;

  /** Resolves once the term is known to be over, whether lost or resigned. */
  readonly ended: Promise<void>;

  /**
   * Appends an entry of at most `MAX_JOURNAL_ENTRY_BYTES`. `index` must be one above the last; indices start at 1.
   * Rejects with `Deposed` once the term is over, and then has not written. After `CoordinatorUnavailable`,
   * repeating the same call is safe, and succeeds whether or not the first attempt had landed. If the repeat
   * meets `Deposed`, only the journal can tell what became of the first attempt. Append one entry at a time.
   */
  append(index: number, entry: Buffer): Promise<void>;

  /**
   * Drops the entries up to and including `index`, which is at most the last, and in time gives their space back.
   * Guarded like `append`. A long trim goes in steps, so one that fails may have dropped the oldest entries.
   */
  trim(index: number): Promise<void>;

  /** Ends the term, so that a rival need not wait. Never rejects: with the store away, the term lapses. */
  resign(): Promise<void>;
}

export interface Entry {
  readonly key: string;
  readonly value: Buffer;
  /**
   * Rises with every write of the key, also across its deletion.
   * The embedded coordinator forgets those of announcements when it restarts.
   */
  readonly revision: number;
}

export interface JournalEntry {
  readonly index: number;
  readonly entry: Buffer;
}

/** The journal holds the indices above `trimmed` up to and including `last`. Both are 0 in a new cluster. */
export interface JournalBounds {
  readonly trimmed: number;
  readonly last: number;
}

/** What a cluster that is restored starts from. */
export interface Origin {
  /** The first term gets the one after this, which is at least 1. */
  readonly epoch: number;
  /** The journal is empty, and trimmed up to here. */
  readonly journalIndex: number;
  readonly keys: ReadonlyMap<string, Buffer>;
}

export const LEADER_KEY = 'leader';
export const MAX_JOURNAL_ENTRY_BYTES = 1024 * 1024;

export class CoordinatorUnavailable extends Error {}
export class Deposed extends Error {}
export class JournalTrimmed extends Error {}
