/** The part of its capacity that a full cache is cut down to, so that cutting is rare. */
const KEPT_PART = 7 / 8;

/** Entries by owner and key. When it is full, the owners that have the most lose their oldest, so none can push out the others'. */
export class FairCache<Value> {
  private readonly owners = new Map<string, Map<string, Value>>();
  private size = 0;

  constructor(private readonly capacity: number) {}

  get(owner: string, key: string): Value | undefined {
    return this.owners.get(owner)?.get(key);
  }

  set(owner: string, key: string, value: Value): void {
    const own = this.owners.get(owner) ?? new Map();
    if (!own.has(key)) this.size++;
    this.owners.set(owner, own.set(key, value));
    if (this.size > this.capacity) this.cut();
  }

  delete(owner: string, key: string): void {
    const own = this.owners.get(owner);
    if (own?.delete(key)) this.size--;
    if (own?.size === 0) this.owners.delete(owner);
  }

  private cut(): void {
    const goal = this.capacity * KEPT_PART;
    for (let level = this.capacity; this.size > goal; ) {
      level = Math.floor(level * KEPT_PART);
      for (const [owner, own] of this.owners) {
        if (own.size <= level) continue;
        for (const key of own.keys()) {
          if (own.size <= level || this.size <= goal) break;
          this.delete(owner, key);
        }
      }
    }
  }
}
