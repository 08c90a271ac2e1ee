/** A result that is at hand on the fast path, which then costs no turn of the event loop. */
export type Eventually<T> = T | Promise<T>;

/** `then` that stays synchronous for a value that is at hand. */
export function andThen<T, U>(value: Eventually<T>, next: (value: T) => Eventually<U>): Eventually<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  return { promise, resolve, reject };
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const timer = setTimeout(wake, ms);
    signal?.addEventListener('abort', wake);
  });
}

/** What `promise` settles to, or undefined if that takes more than `ms`. */
export function within<T>(promise: Promise<T>, ms: number): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    // Node keeps a list of timers for each distinct duration.
    const timer = setTimeout(resolve, Math.ceil(ms), undefined);
    void promise.then(resolve, reject).then(() => clearTimeout(timer));
  });
}

/** Whether `promise` resolves within `ms`. Its rejection is passed on. */
export async function resolvesWithin(promise: Promise<unknown>, ms: number): Promise<boolean> {
  const resolved = promise.then(() => true);
  return (await within(resolved, ms)) ?? false;
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}

/** Like `Promise.all`, but a failure is passed on only when none of the work is still running. */
export async function allDone<T>(work: readonly Eventually<T>[]): Promise<T[]> {
  return (await Promise.allSettled(work)).map((outcome) => {
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  });
}

/** Lets tasks wait for a condition that another task brings about. */
export class Condition {
  private readonly waiters = new Set<() => void>();

  /** Has every waiter test its condition again. */
  changed(): void {
    for (const waiter of [...this.waiters]) waiter();
  }

  /** Resolves to true once `test` holds, or to false after `timeoutMs` or when `signal` aborts. */
  until(test: () => boolean, { timeoutMs, signal }: { timeoutMs?: number; signal?: AbortSignal }): Promise<boolean> {
    if (test()) return Promise.resolve(true);
    if (signal?.aborted) return Promise.resolve(false);
    return new Promise((resolve) => {
      const finish = (holds: boolean): void => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', giveUp);
        this.waiters.delete(check);
        resolve(holds);
      };
      const check = (): void => {
        if (test()) finish(true);
      };
      const giveUp = (): void => finish(false);
      const timer = timeoutMs === undefined ? undefined : setTimeout(giveUp, timeoutMs);
      signal?.addEventListener('abort', giveUp);
      this.waiters.add(check);
    });
  }
}
