/** What the soak watches for. */
export type Check = 'data' | 'names' | 'locks' | 'copies' | 'progress' | 'exits';

/** Weft broke a promise. */
export class Violation extends Error {
  constructor(
    readonly check: Check,
    message: string,
  ) {
    super(`${check}: ${message}`);
  }
}

export class Tally {
  readonly counts: Record<string, number> = {};

  add(name: string): void {
    this.counts[name] = (this.counts[name] ?? 0) + 1;
  }

  get total(): number {
    return Object.values(this.counts).reduce((sum, count) => sum + count, 0);
  }

  toString(): string {
    const rows = Object.entries(this.counts).sort(([a], [b]) => a.localeCompare(b));
    return rows.map(([name, count]) => `${String(count).padStart(9)}  ${name}`).join('\n');
  }
}

/** What a run has done and seen. */
export class Findings {
  readonly faults = new Tally();
  readonly failpoints = new Tally();
  /** Administration that went on beside the faults. */
  readonly changes = new Tally();
  readonly checked = new Tally();
  /** Each line starts with its time, as the servers' log lines have it. */
  readonly history: string[] = [];

  constructor(private readonly print: (line: string) => void) {}

  note(text: string): void {
    const line = `${new Date().toISOString()} ${text}`;
    this.history.push(line);
    this.print(line);
  }

  toString(): string {
    return [
      `Faults: ${this.faults.total}\n${this.faults}`,
      `Failpoints that fired:\n${this.failpoints}`,
      `Changes of the cluster:\n${this.changes}`,
      `Checked:\n${this.checked}`,
    ].join('\n\n');
  }
}
