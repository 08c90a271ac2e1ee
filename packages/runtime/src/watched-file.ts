import { readFile } from 'node:fs/promises';
import { errorMessage, SetupError } from './errors.ts';
import type { ServiceHost } from './service.ts';

/** Files are polled, because a watch is lost when an editor or Kubernetes replaces a file or a link to it. */
const POLL_MS = 250;
/** What is of no use now may be later, such as a certificate from a machine whose clock is ahead. */
const RETRY_MS = 2000;

/** A setting that may change while a service runs. */
export class Watched<T> {
  private readonly listeners = new Set<(value: T) => void>();

  constructor(public current: T) {}

  onChange(listener: (value: T) => void, signal: AbortSignal): void {
    if (signal.aborted) return;
    this.listeners.add(listener);
    signal.addEventListener('abort', () => this.listeners.delete(listener), { once: true });
  }

  set(value: T): void {
    this.current = value;
    for (const listener of this.listeners) listener(value);
  }
}

/**
 * Reads files that belong together, and again whenever one changes, until the host's signal aborts. If `interpret`
 * throws the first time, so does this. Later, that is logged and the old value stays.
 */
export async function watchFiles<T>(
  paths: readonly string[],
  interpret: (contents: Buffer[]) => T | Promise<T>,
  { log, signal }: ServiceHost,
  readOne: (path: string) => Promise<Buffer> = readSetting,
): Promise<Watched<T>> {
  const read = (): Promise<Buffer[]> => Promise.all(paths.map((path) => readOne(path)));
  const first = await read();
  const watched = new Watched<T>(await interpret(first));
  let seen: Reading = first;
  let handled: Reading = first;
  let retryAtMs = Number.POSITIVE_INFINITY;

  async function poll(): Promise<void> {
    const before = seen;
    seen = await read().catch(errorMessage);
    // The first half of a file may make sense by itself, so one that is still changing is left alone.
    if (!isSame(seen, before)) return;
    const isNew = !isSame(seen, handled);
    if (!isNew && performance.now() < retryAtMs) return;
    handled = seen;
    let value: T;
    try {
      if (typeof seen === 'string') throw new Error(seen);
      value = await interpret(seen);
    } catch (error) {
      retryAtMs = performance.now() + RETRY_MS;
      return isNew ? complain(error) : undefined;
    }
    retryAtMs = Number.POSITIVE_INFINITY;
    watched.set(value);
    log.info({ files: paths }, 'a changed file is in force');
  }

  const schedule = (): void => {
    if (!signal.aborted) setTimeout(() => poll().catch(complain).finally(schedule), POLL_MS).unref();
  };
  const complain = (error: unknown): void =>
    log.error({ cause: errorMessage(error) }, 'a changed file is not usable; the old settings stay in force');
  schedule();
  return watched;
}

export function readSetting(path: string): Promise<Buffer> {
  return readFile(path).catch((error) => {
    throw new SetupError(`cannot read ${path} (${errorMessage(error)})`);
  });
}

/** The contents, or why there are none. */
type Reading = Buffer[] | string;

function isSame(a: Reading, b: Reading): boolean {
  if (typeof a === 'string' || typeof b === 'string') return a === b;
  return a.every((content, index) => content.equals(b[index] as Buffer));
}
