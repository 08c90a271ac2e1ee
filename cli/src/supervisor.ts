import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { type ServiceHost, SetupError, sleep } from '@weft/runtime';

const RESTART_DELAY_MS = 500;

/** What a child sends its parent in place of printing it. */
export interface ChildFailure {
  readonly failure: string;
}

export interface Child {
  readonly name: string;
  readonly args: readonly string[];
  /** Until this is true, a child that ends is a failure of the start, and is not started again. */
  shouldRestart(): boolean;
  onStart(child: ChildProcess): void;
}

/**
 * Keeps `weft ...args` running until `signal` aborts, and resolves when it has ended. The child stops by itself when its
 * channel to this process closes, so it does not outlive a `kill -9` either.
 */
export async function supervise(
  { name, args, shouldRestart, onStart }: Child,
  { log, signal }: ServiceHost,
): Promise<void> {
  // The variables were meant for this command, and would mean something else to the child's.
  const env = Object.fromEntries(Object.entries(process.env).filter(([variable]) => !variable.startsWith('WEFT_')));
  for (let failures = 0; !signal.aborted; ) {
    const startedAt = performance.now();
    const child = fork(process.argv[1] as string, args, { env, stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
    let failure: string | undefined;
    child.on('message', (message: Partial<ChildFailure>) => {
      failure = message.failure ?? failure;
    });
    onStart(child);
    const stop = (): void => {
      child.kill('SIGTERM');
      child.kill('SIGCONT');
    };
    signal.addEventListener('abort', stop);
    const [code, killedBy] = await once(child, 'close').finally(() => signal.removeEventListener('abort', stop));
    if (signal.aborted) return;

    const cause = failure ?? (killedBy ? `it was killed by ${killedBy}` : `it exited with status ${code}`);
    if (!shouldRestart()) throw new SetupError(`${name}: ${cause}`);
    log.warn({ server: name, cause }, 'a data server ended; starting it again');
    failures = performance.now() - startedAt > 10_000 ? 0 : failures + 1;
    await sleep(RESTART_DELAY_MS * 2 ** Math.min(Math.max(failures - 2, 0), 5), signal);
  }
}
