import { CoordinatorUnavailable } from './coordinator.ts';

export function closedError(): CoordinatorUnavailable {
  return new CoordinatorUnavailable('the coordinator is closed');
}

/** The long-running work of a coordinator (watches, announcements, campaigns, terms), which ends when it closes. */
export class Activities {
  private readonly running = new Map<AbortController, Promise<unknown>>();
  private isStopped = false;

  /** `activity` is given a signal that aborts with `callerSignal`, or at `stop`. */
  run<T>(callerSignal: AbortSignal | undefined, activity: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    const abort = (): void => controller.abort(callerSignal?.reason);
    if (callerSignal?.aborted) abort();
    if (this.isStopped) controller.abort(closedError());
    callerSignal?.addEventListener('abort', abort);
    const result = activity(controller.signal).finally(() => {
      callerSignal?.removeEventListener('abort', abort);
      this.running.delete(controller);
    });
    this.running.set(controller, result);
    return result;
  }

  /** Resolves when every activity has cleaned up after itself. */
  async stop(): Promise<void> {
    this.isStopped = true;
    for (const controller of this.running.keys()) controller.abort(closedError());
    while (this.running.size > 0) await Promise.allSettled(this.running.values());
  }
}
