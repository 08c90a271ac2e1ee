import { ignore } from './errors.ts';

/** Runs the tasks of one key one after another. A key with no task costs no memory. */
export class KeyedMutex<K> {
  private readonly tails = new Map<K, Promise<void>>();

  /** Resolves when the tasks now queued on `key` have ended; undefined when there is none. */
  busy(key: K): Promise<void> | undefined {
    return this.tails.get(key);
  }

  /** `task` starts synchronously when the key is free. */
  run<T>(key: K, task: () => Promise<T>): Promise<T> {
    const result = this.tails.get(key)?.then(task) ?? task();
    const tail = result.then(ignore, ignore).then(() => {
      if (this.tails.get(key) === tail) this.tails.delete(key);
    });
    this.tails.set(key, tail);
    return result;
  }
}
