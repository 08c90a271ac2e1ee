import { type Logger, silentLogger, throttledWarning } from './log.ts';

const KIB = 1024;

/** Each has a flag: `maxSessionsPerClient` is --max-sessions-per-client. */
export const DEFAULT_LIMITS = {
  maxRecordBytes: 1040 * KIB,
  maxRecordSeconds: 20,
  maxConnections: 8192,
  maxConnectionsPerAddress: 2048,
  maxOperations: 128,
  maxClients: 16_384,
  maxSessionsPerClient: 16,
  maxAclEntries: 256,
};

export type LimitName = keyof typeof DEFAULT_LIMITS;
export type LimitValues = Readonly<Record<LimitName, number>>;

export function flagOfLimit(name: LimitName): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

/** How much clients may ask of a server. */
export class Limits {
  values: LimitValues = DEFAULT_LIMITS;
  private log: Logger = silentLogger;
  private readonly warnings = new Map<LimitName, ReturnType<typeof throttledWarning>>();

  configure(values: Partial<LimitValues>, log: Logger): void {
    this.values = { ...DEFAULT_LIMITS, ...values };
    this.log = log;
    this.warnings.clear();
  }

  /** Whether `amount` is within the limit. If it is not, that is logged, at a bounded rate for each limit. */
  allows(name: LimitName, amount: number, client: string): boolean {
    if (amount <= this.values[name]) return true;
    this.reached(name, client);
    return false;
  }

  reached(name: LimitName, client: string): void {
    const warn = this.warnings.get(name) ?? throttledWarning(this.log);
    this.warnings.set(name, warn);
    warn({ client, limit: flagOfLimit(name), value: this.values[name] }, 'a client has reached a limit');
  }
}

/** They bound what a process spends, so a process has one set of them. */
export const limits = new Limits();
