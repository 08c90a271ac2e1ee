import { type Logger, silentLogger, throttledWarning } from './log.ts';

const KIB = 1024;
const RECORD_HEADROOM_BYTES = 16 * KIB;

/** Each has a flag: `maxSessionsPerClient` is --max-sessions-per-client. docs/limits.md says what happens past each. */
export const DEFAULT_LIMITS = {
  maxRecordBytes: 1040 * KIB,
  maxRecordSeconds: 20,
  maxConnections: 8192,
  maxConnectionsPerAddress: 2048,
  maxOperations: 128,
  maxAddressPercent: 50,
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

/** A client, as far as limits are concerned. */
export interface Tenant {
  readonly id: bigint | string;
  readonly address: string;
}

interface QuotaLimits {
  readonly total?: LimitName;
  readonly perAddress?: LimitName;
  readonly perClient?: LimitName;
}

/**
 * Counts who holds how much of one thing. An address can make up any number of clients, so it may take only a share of
 * what other addresses have left of the total. However greedy it is, some is then left for the next.
 */
export class Quota {
  private total = 0;
  private readonly byAddress = new Map<string, number>();
  private readonly byClient = new Map<Tenant['id'], number>();

  constructor(
    private readonly names: QuotaLimits,
    private readonly source: Limits = limits,
  ) {}

  /** How much more the tenant's address may take of the total. */
  shareLeft({ address }: Tenant): number {
    const { values } = this.source;
    if (!this.names.total) return Number.POSITIVE_INFINITY;
    const own = this.byAddress.get(address) ?? 0;
    return this.shareOf(values[this.names.total] - (this.total - own)) - own;
  }

  /** The limit that `amount` more would break, if any. */
  obstacle(tenant: Tenant, amount = 1, isOwed = false): LimitName | undefined {
    const { total, perAddress, perClient } = this.names;
    const { values } = this.source;
    if (perClient && (this.byClient.get(tenant.id) ?? 0) + amount > values[perClient]) return perClient;
    if (perAddress && (this.byAddress.get(tenant.address) ?? 0) + amount > values[perAddress]) return perAddress;
    if (!total) return undefined;
    if (this.total + amount > values[total] * (isOwed ? 2 : 1)) return total;
    const room = isOwed
      ? this.shareOf(values[total]) - (this.byAddress.get(tenant.address) ?? 0)
      : this.shareLeft(tenant);
    return amount > room ? 'maxAddressPercent' : undefined;
  }

  /**
   * Whether there is room for `amount` more. If there is not, that is logged and counted. What `isOwed`, such as a
   * reclaim, must not depend on who came first: the address may have as much as it could have had alone, and the total
   * may double, since others may have filled it anew.
   */
  allows(tenant: Tenant, amount = 1, isOwed = false): boolean {
    const name = this.obstacle(tenant, amount, isOwed);
    if (!name) return true;
    const { total } = this.names;
    this.source.reached(name, tenant.address, total && name === 'maxAddressPercent' ? { of: flagOfLimit(total) } : {});
    return false;
  }

  /** It checks nothing. A negative amount is given back. */
  add({ id, address }: Tenant, amount: number): void {
    this.total += amount;
    addToCount(this.byAddress, address, amount);
    if (this.names.perClient) addToCount(this.byClient, id, amount);
  }

  private shareOf(amount: number): number {
    return Math.ceil((amount * this.source.values.maxAddressPercent) / 100);
  }
}

/** A key whose count is 0 is dropped. */
export function addToCount<Key>(counts: Map<Key, number>, key: Key, amount: number): void {
  const count = (counts.get(key) ?? 0) + amount;
  if (count === 0) counts.delete(key);
  else counts.set(key, count);
}
