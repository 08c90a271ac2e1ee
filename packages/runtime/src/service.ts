import { setMaxListeners } from 'node:events';
import type { Logger } from './log.ts';

/**
 * What a running service is given by the process that hosts it. A service is one async function:
 * it runs until `signal` aborts, cleans up and resolves, or it rejects with the reason why it cannot go on.
 */
export interface ServiceHost {
  readonly log: Logger;
  readonly signal: AbortSignal;
}

/** Undoes a service's start-up steps in reverse order. */
export class Teardown {
  private readonly steps: (() => unknown)[] = [];

  /** Runs `body`, and then the steps that it deferred, however it ended. */
  static async around<T>(body: (teardown: Teardown) => Promise<T>): Promise<T> {
    const teardown = new Teardown();
    try {
      return await body(teardown);
    } finally {
      await teardown.run();
    }
  }

  defer(step: () => unknown): void {
    this.steps.push(step);
  }

  /** A signal that aborts with `parent`, or when the teardown reaches this step. */
  signal(parent: AbortSignal): AbortSignal {
    const controller = new AbortController();
    // Every request that waits listens to it.
    setMaxListeners(0, controller.signal);
    const abort = (): void => controller.abort();
    if (parent.aborted) abort();
    parent.addEventListener('abort', abort);
    this.defer(() => {
      parent.removeEventListener('abort', abort);
      abort();
    });
    return controller.signal;
  }

  /** Calls `tick` every `intervalMs` until the teardown reaches this step. */
  every(intervalMs: number, tick: () => void): void {
    const timer = setInterval(tick, intervalMs);
    this.defer(() => clearInterval(timer));
  }

  private async run(): Promise<void> {
    const step = this.steps.pop();
    if (!step) return;
    try {
      await step();
    } finally {
      await this.run();
    }
  }
}
