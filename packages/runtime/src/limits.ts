import { getHeapStatistics } from 'node:v8';
import { type Logger, silentLogger, throttledWarning } from './log.ts';

const KIB = 1024;
const HEAP_CHECK_MS = 20;
const RECORD_HEADROOM_BYTES = 16 * KIB;

/** Each has a flag: `maxSessionsPerClient` is --max-sessions-per-client. docs/limits.md says what happens past each. */
export const DEFAULT_LIMITS = {
  maxRecordBytes: 1040 * KIB,
  maxRecordSeconds: 20,
  maxConnections: 8192,
  maxConnectionsPerAddress: 2048,
  maxOperations: 128,
  maxAddressPercent: 50,
  maxHeapPercent: 60,
  maxClients: 16_384,
  maxClientsPerAddress: 4096,
  maxUnconfirmedPerAddress: 1024,
  maxSessions: 32_768,
  maxSessionsPerClient: 16,
  maxReplyCacheBytes: 1024 * KIB * KIB,
  maxKerberosContexts: 16_384,
  maxGrants: 500_000,
  maxStateids: 1_000_000,
  maxOpensPerClient: 200_000,
  maxLayoutsPerClient: 200_000,
  maxLocksPerClient: 65_536,
  maxLockedRanges: 1_000_000,
  maxLockedRangesPerClient: 200_000,
  maxLockWaiters: 32_768,
  maxLockWaitersPerClient: 4096,
  maxNlmLocks: 500_000,
  maxOwners: 1_000_000,
  maxOwnersPerClient: 270_000,
  maxCopies: 64,
  maxCopiesPerClient: 8,
  maxCopyStateids: 262_144,
  maxCopyStateidsPerClient: 1024,
  maxAclEntries: 256,
  maxXattrBytes: 64 * KIB,
  maxXattrBytesPerFile: 128 * KIB,
};

export type LimitName = keyof typeof DEFAULT_LIMITS;
export type LimitValues = Readonly<Record<LimitName, number>>;

export const LIMIT_NAMES = Object.keys(DEFAULT_LIMITS) as LimitName[];

export function flagOfLimit(name: LimitName): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

/** How much clients may ask of a server. */
export class Limits {
  values: LimitValues = DEFAULT_LIMITS;
  private log: Logger = silentLogger;
  private readonly warnings = new Map<LimitName, ReturnType<typeof throttledWarning>>();
  private readonly counts = new Map<LimitName, number>();
  private heap = { usedPercent: 0, atMs: Number.NEGATIVE_INFINITY };

  /** Counts do not bound bytes: clients choose how long their names are, and the heap's size follows the machine's. */
  get isMemoryShort(): boolean {
    const atMs = performance.now();
    if (atMs - this.heap.atMs > HEAP_CHECK_MS) {
      const { used_heap_size: used, heap_size_limit: size } = getHeapStatistics();
      this.heap = { usedPercent: (100 * used) / size, atMs };
    }
    return this.heap.usedPercent > this.values.maxHeapPercent;
  }

  /** The largest WRITE whose record is surely within the limit. */
  get writeBytes(): number {
    return 2 ** Math.floor(Math.log2(this.values.maxRecordBytes - RECORD_HEADROOM_BYTES));
  }

  /** How often each has been reached, by its flag without the dashes in front. */
  get refusals(): Record<string, number> {
    return Object.fromEntries(LIMIT_NAMES.map((name) => [flagOfLimit(name).slice(2), this.counts.get(name) ?? 0]));
  }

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

  reached(name: LimitName, client: string, details: object = {}): void {
    this.counts.set(name, (this.counts.get(name) ?? 0) + 1);
    const warn = this.warnings.get(name) ?? throttledWarning(this.log);
    this.warnings.set(name, warn);
    warn({ client, limit: flagOfLimit(name), value: this.values[name], ...details }, 'a client has reached a limit');
  }
}

/** They bound what a process spends, so a process has one set of them. */
export const limits = new Limits();
