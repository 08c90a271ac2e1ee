import { type Eventually, ignore, RecentCache, within } from '@weft/runtime';

const KEPT_ANSWERS = 16_384;
const MAX_WAITING = 256;
/** An older answer is asked for again, and used meanwhile until it is twice as old. */
const FRESH_MS = 30_000;
/** A call that waits here holds a slot of its session, and does not renew its lease. */
const PATIENCE_MS = 1000;

/** The answers of a slow source. It is asked one thing at a time, since each takes one of the threads that disks need. */
export class LookupCache<Key, Value> {
  private readonly answers = new RecentCache<Key, { value: Value | undefined; atMs: number }>(KEPT_ANSWERS);
  private readonly waiting = new Map<Key, Promise<Value | undefined>>();
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly ask: (key: Key) => Promise<Value | undefined>) {}

  /** When the source fails or is slow, its last answer stands. This rejects if there is none. */
  get(key: Key): Eventually<Value | undefined> {
    const known = this.peek(key);
    if (known && performance.now() - known.atMs < 2 * FRESH_MS) return known.value;
    if (!known) return this.refresh(key);
    const renewal = this.refresh(key).then((value) => ({ value }), ignore);
    return within(renewal, PATIENCE_MS).then((renewed) => {
      // It counts as old and usable, so that the next callers do not wait too.
      if (!renewed && this.answers.get(key) === known)
        this.answers.set(key, { ...known, atMs: performance.now() - FRESH_MS });
      return (renewed ?? known).value;
    });
  }

  /** The last answer, for a caller that cannot wait. One that is missing or old is asked for. */
  peek(key: Key): { readonly value: Value | undefined; readonly atMs: number } | undefined {
    const known = this.answers.get(key);
    const isFresh = known && performance.now() - known.atMs < FRESH_MS;
    if (!isFresh && this.waiting.size < MAX_WAITING) this.refresh(key).catch(ignore);
    return known;
  }

  private refresh(key: Key): Promise<Value | undefined> {
    const running = this.waiting.get(key);
    if (running) return running;
    if (this.waiting.size >= MAX_WAITING) return Promise.reject(new Error('too many lookups are waiting'));
    const answer = this.queue
      .then(async () => {
        const value = await this.ask(key);
        this.answers.set(key, { value, atMs: performance.now() });
        return value;
      })
      .finally(() => this.waiting.delete(key));
    this.waiting.set(key, answer);
    this.queue = answer.catch(ignore);
    return answer;
  }
}
