/** Decides where each slot's copies should be. It starts from the last decision, and changes as little as it can. */
import { crowding, ledBy, type Rows, spreadPrimaries } from './spread.ts';

export interface Candidate {
  readonly name: string;
  /** A server without a zone is one of its own. */
  readonly zone: string;
  readonly weight: number;
}

export interface SlotNow {
  readonly targets: readonly string[];
  /** The servers that have its data, so that choosing one moves nothing. */
  readonly held: readonly string[];
}

/** How many of a server's slots are looked at to choose the one that it gives away. */
const CHOICES = 256;

/** Shares follow the weights, as far as one copy a server and separate zones allow. Its own result comes back unchanged. */
export function planTargets(slots: readonly SlotNow[], candidates: readonly Candidate[], copies: number): Rows {
  const plan = new Plan(slots, candidates, Math.min(copies, candidates.length));
  plan.dropSurplus();
  plan.fill();
  plan.balanceCopies();
  plan.balancePrimaries();
  const hasChanged = plan.rows.some((row, slot) => row.join() !== slots[slot]?.targets.join());
  if (hasChanged)
    spreadPrimaries(
      plan.rows,
      candidates.map(({ name }) => name),
      (slot, row) => plan.costOf(slot, row),
    );
  return plan.rows;
}

/** How much each server has of something, against its weight. */
class Loads {
  private readonly counts = new Map<string, number>();

  constructor(
    private readonly servers: ReadonlyMap<string, Candidate>,
    names: readonly string[],
  ) {
    for (const name of names) this.add(name, 1);
  }

  add(name: string, step: number): void {
    this.counts.set(name, (this.counts.get(name) ?? 0) + step);
  }

  of(name: string, more = 0): number {
    return ((this.counts.get(name) ?? 0) + more) / (this.servers.get(name) as Candidate).weight;
  }

  /** Whether moving one would leave `to` less loaded than `from` is now. Such moves always come to an end. */
  improves(from: string, to: string): boolean {
    return this.of(to, 1) < this.of(from) * (1 - 1e-9);
  }

  heaviestFirst(): string[] {
    return [...this.servers.keys()].sort((a, b) => this.of(b) - this.of(a));
  }
}

class Plan {
  readonly rows: Rows;
  private readonly servers: ReadonlyMap<string, Candidate>;
  private readonly copies: Loads;
  private readonly zonesWanted: number;
  private cursor = 0;

  constructor(
    private readonly slots: readonly SlotNow[],
    candidates: readonly Candidate[],
    private readonly width: number,
  ) {
    this.servers = new Map(candidates.map((candidate) => [candidate.name, candidate]));
    this.rows = slots.map(({ targets }) => targets.filter((name) => this.servers.has(name)));
    this.copies = new Loads(this.servers, this.rows.flat());
    this.zonesWanted = Math.min(width, this.zonesOf([...this.servers.keys()]));
  }

  costOf(slot: number, row: readonly string[]): number {
    if (this.zonesOf(row) < this.zonesWanted) return Number.POSITIVE_INFINITY;
    return row.filter((name) => !this.slots[slot]?.held.includes(name)).length;
  }

  /** Takes out the copies that are too many, or that leave no room for a zone that is missing. */
  dropSurplus(): void {
    for (const row of this.rows) {
      while (row.length + Math.max(0, this.zonesWanted - this.zonesOf(row)) > this.width) {
        const zonesWithout = (name: string): number => this.zonesOf(row.filter((each) => each !== name));
        const name = best(row.slice(1), (each) => [-zonesWithout(each), -this.copies.of(each)]);
        row.splice(row.indexOf(name), 1);
        this.copies.add(name, -1);
      }
    }
  }

  /** A server's partners vary from slot to slot, so that many share the load and the repair when it fails. */
  fill(): void {
    const pairs = new Map<string, number>();
    for (let position = 0; position < this.width; position++) {
      for (const [slot, row] of this.rows.entries()) {
        if (row.length > position) continue;
        const name = best(
          [...this.servers.keys()].filter((each) => !row.includes(each)),
          (each) => [
            -Math.min(this.zonesOf([...row, each]), this.zonesWanted),
            this.slots[slot]?.held.includes(each) ? 0 : 1,
            this.copies.of(each, 1),
            pairs.get(`${row[0]} ${each}`) ?? 0,
          ],
        );
        pairs.set(`${row[0]} ${name}`, (pairs.get(`${row[0]} ${name}`) ?? 0) + 1);
        row.push(name);
        this.copies.add(name, 1);
      }
    }
  }

  balanceCopies(): void {
    for (let hasMoved = true; hasMoved; ) {
      const order = this.copies.heaviestFirst();
      hasMoved = order.some((from) =>
        order.findLast((to) => this.copies.improves(from, to) && this.moveCopy(from, to)),
      );
    }
  }

  /** Changing a primary moves no data. Where two servers share no slot, a chain of others passes one along. */
  balancePrimaries(): void {
    for (let hasMoved = this.width > 1; hasMoved; ) {
      const led = new Loads(
        this.servers,
        this.rows.map((row) => row[0] as string),
      );
      hasMoved = led.heaviestFirst().some((from) => this.passOnPrimary(from, led));
    }
  }

  private moveCopy(from: string, to: string): boolean {
    const { rows } = this;
    const replaced = (slot: number): string[] => (rows[slot] as string[]).map((name) => (name === from ? to : name));
    const choices: number[] = [];
    for (let looked = 0; looked < rows.length && choices.length < CHOICES; looked++) {
      const slot = this.cursor++ % rows.length;
      const isPossible = rows[slot]?.includes(from) && !rows[slot]?.includes(to);
      if (isPossible && this.zonesOf(replaced(slot)) >= this.zonesWanted) choices.push(slot);
    }
    if (choices.length === 0) return false;
    const slot = best(choices, (each) => [
      this.costOf(each, replaced(each)) - this.costOf(each, rows[each] as string[]),
      crowding(rows, each, to, true) - crowding(rows, each, from, true),
    ]);
    rows[slot] = replaced(slot);
    this.copies.add(from, -1);
    this.copies.add(to, 1);
    return true;
  }

  private passOnPrimary(from: string, led: Loads): boolean {
    if (![...this.servers.keys()].some((to) => led.improves(from, to))) return false;
    const paths = new Map<string, [slot: number, newPrimary: string][]>([[from, []]]);
    for (const [giver, path] of paths) {
      if (led.improves(from, giver)) {
        for (const [slot, name] of path) this.rows[slot] = ledBy(this.rows[slot] as string[], name);
        return true;
      }
      for (const [slot, row] of this.rows.entries()) {
        if (row[0] === giver) for (const name of row) if (!paths.has(name)) paths.set(name, [...path, [slot, name]]);
      }
    }
    return false;
  }

  private zonesOf(names: readonly string[]): number {
    return new Set(names.map((name) => this.servers.get(name)?.zone || `server ${name}`)).size;
  }
}

/** The first item with the lowest score. Scores are compared number by number. */
function best<T>(items: readonly T[], scoreOf: (item: T) => number[]): T {
  const scored = items.map((item) => ({ item, score: scoreOf(item) }));
  const isLower = (a: number[], b: number[]): boolean =>
    (a.map((value, i) => value - (b[i] as number)).find(Boolean) ?? 0) < 0;
  return scored.reduce((lowest, next) => (isLower(next.score, lowest.score) ? next : lowest)).item;
}
