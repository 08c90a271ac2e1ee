import { createLogger, type LogOptions, type ServiceHost } from '@weft/runtime';
import type { Command } from 'commander';

/** After this long, a service that was told to stop is left behind. Nothing that it acknowledged depends on a clean stop. */
const STOP_PATIENCE_MS = 10_000;

export function logOptionsOf(command: Command): LogOptions {
  const { logLevel: level, logFormat: format } = command.optsWithGlobals();
  return { level, format };
}

/** Runs a service in this process until it fails, a signal asks it to stop, or its parent `weft up` is gone. */
export async function hostService(command: Command, run: (host: ServiceHost) => Promise<void>): Promise<void> {
  const log = createLogger(logOptionsOf(command));
  const service = command.opts().name ?? command.name();
  const controller = new AbortController();
  const stop = (reason: string): void => {
    if (controller.signal.aborted) return;
    log.info({ service, reason }, 'stopping');
    controller.abort();
    setTimeout(() => {
      log.error({ service }, 'did not stop in time');
      process.exit(1);
    }, STOP_PATIENCE_MS);
  };
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, stop);
  process.on('disconnect', () => stop('the parent process is gone'));
  if (process.connected === false) stop('the parent process is gone');

  await run({ log, signal: controller.signal }).catch((error) => {
    if (error !== controller.signal.reason) throw error;
  });
}

export function named(service: string, { log, signal }: ServiceHost): ServiceHost {
  return { log: log.child({ service }), signal };
}
