export interface Bounds {
  readonly total: number;
  readonly perAddress: number;
}

/** One connection's place on a port. Both methods may be called more than once. */
export interface Place {
  /** The connection has shown that it is in use. */
  settle(): void;
  leave(): void;
}

interface Occupant {
  readonly address: string;
  close(): void;
}

/** Shares a bounded number of connections among addresses, so that those who came first cannot shut the rest out. */
export class Admissions {
  /** The oldest come first in every set. */
  private readonly byAddress = new Map<string, Set<Occupant>>();
  private readonly unsettled = new Set<Occupant>();
  private size = 0;

  constructor(
    private readonly bounds: () => Bounds,
    private readonly onReached: (bound: keyof Bounds, address: string) => void,
  ) {}

  /** Undefined when there is no room. `close` is called if the place is later taken for another. */
  admit(address: string, close: () => void): Place | undefined {
    const own = this.byAddress.get(address) ?? new Set();
    if (!this.makeRoom(address, own.size)) return undefined;
    const occupant = { address, close };
    this.byAddress.set(address, own.add(occupant));
    this.unsettled.add(occupant);
    this.size++;
    return { settle: () => void this.unsettled.delete(occupant), leave: () => this.remove(occupant) };
  }

  private makeRoom(address: string, held: number): boolean {
    const { total, perAddress } = this.bounds();
    if (held >= perAddress) {
      this.onReached('perAddress', address);
      return false;
    }
    if (this.size < total) return true;
    this.onReached('total', address);
    const victim = this.victimFor(held);
    if (!victim) return false;
    this.remove(victim);
    victim.close();
    return true;
  }

  /** One of the address that has the most, if that evens the shares. Otherwise one that has not been used yet. */
  private victimFor(held: number): Occupant | undefined {
    let largest = new Set<Occupant>();
    for (const each of this.byAddress.values()) if (each.size > largest.size) largest = each;
    if (largest.size <= held + 1) return held === 0 ? this.unsettled.values().next().value : undefined;
    for (const occupant of largest) if (this.unsettled.has(occupant)) return occupant;
    return largest.values().next().value;
  }

  private remove(occupant: Occupant): void {
    const own = this.byAddress.get(occupant.address);
    if (!own?.delete(occupant)) return;
    if (own.size === 0) this.byAddress.delete(occupant.address);
    this.unsettled.delete(occupant);
    this.size--;
  }
}
