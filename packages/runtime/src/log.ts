import { type Logger, pino } from 'pino';
import pretty from 'pino-pretty';

export type { Logger };

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;
export const LOG_FORMATS = ['auto', 'json', 'text'] as const;

export interface LogOptions {
  readonly level: (typeof LOG_LEVELS)[number];
  /** `auto` is text on a terminal and JSON elsewhere. */
  readonly format: (typeof LOG_FORMATS)[number];
}

const STDERR = 2;

export function createLogger({ level, format }: LogOptions): Logger {
  const isText = format === 'text' || (format === 'auto' && process.stderr.isTTY);
  const destination = isText
    ? pretty({
        destination: STDERR,
        sync: true,
        singleLine: true,
        colorize: process.stderr.isTTY === true && !process.env.NO_COLOR,
        translateTime: 'SYS:HH:MM:ss',
        ignore: 'pid,service',
        messageFormat: '{if service}{service}: {end}{msg}',
      })
    : pino.destination({ fd: STDERR, sync: true });
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino({ level, formatters, base: { pid: process.pid }, timestamp: pino.stdTimeFunctions.isoTime }, destination);
}

export const silentLogger: Logger = pino({ level: 'silent' }, { write() {} });

/** Returns a function that warns at most once in `intervalMs`, for faults that a client or an outage can repeat. */
export function throttledWarning(log: Logger, intervalMs = 10_000): (fields: object, message: string) => void {
  let quietUntil = 0;
  let suppressed = 0;
  return (fields, message) => {
    if (performance.now() < quietUntil) {
      suppressed++;
      return;
    }
    log.warn(suppressed > 0 ? { ...fields, suppressed } : fields, message);
    quietUntil = performance.now() + intervalMs;
    suppressed = 0;
  };
}
