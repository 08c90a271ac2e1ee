import { NfsError } from '@weft/nfs';
import { type Eventually, resolvesWithin } from '@weft/runtime';

/** A request has met a delegation, which is being recalled. It has changed nothing, and can be made again. */
export class Contended extends NfsError {
  constructor(readonly over: Promise<unknown>) {
    super('DELAY');
  }
}

/** Runs `attempt` again whenever what it contended with is over, for `patienceMs` at most. */
export function outlasting<T>(patienceMs: number, attempt: () => Eventually<T>): Eventually<T> {
  const retry = async (error: unknown): Promise<T> => {
    const startedAtMs = performance.now();
    if (!(error instanceof Contended) || patienceMs <= 0 || !(await resolvesWithin(error.over, patienceMs)))
      throw error;
    return outlasting(patienceMs - (performance.now() - startedAtMs), attempt);
  };
  try {
    const result = attempt();
    return result instanceof Promise ? result.catch(retry) : result;
  } catch (error) {
    if (error instanceof Contended) return retry(error);
    throw error;
  }
}
