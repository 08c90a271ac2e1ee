import { flagOfLimit, type LimitName, type Limits, limits } from './limits.ts';

/** While memory is short, an address that has this part of a total gets no more. */
const MODEST_PART = 1 / 1024;
const MODEST_COUNT = 16;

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
    const own = this.byAddress.get(tenant.address) ?? 0;
    if (amount > (isOwed ? this.shareOf(values[total]) - own : this.shareLeft(tenant))) return 'maxAddressPercent';
    const isModest = own < Math.max(MODEST_COUNT, values[total] * MODEST_PART);
    return !isOwed && !isModest && this.source.isMemoryShort ? 'maxHeapPercent' : undefined;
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
    this.source.reached(name, tenant.address, total && name.endsWith('Percent') ? { of: flagOfLimit(total) } : {});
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
