import { Scope } from '../test/support/scope.ts';

const interrupted = new Promise<never>((_, reject) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => reject(new Error(`Stopped by ${signal}`)));
});

/** Runs one measurement, and takes its servers away afterwards. A failure or a signal prints their logs, and ends the process. */
export function alone<T>(measure: () => Promise<T>): Promise<T> {
  return Scope.around((scope) =>
    Promise.race([measure(), interrupted]).catch((error) => {
      console.error(scope.logTails());
      throw error;
    }),
  ).catch((error) => {
    console.error(error.stack);
    process.exit(1);
  });
}
