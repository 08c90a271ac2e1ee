/** Far longer than a busy disk takes, since writes are sent on to it as they come. */
const STUCK_MS = 20_000;

/** Tells a disk that hangs from one that works. */
export class DiskWatch {
  /** The oldest is first. */
  private readonly running = new Set<{ readonly sinceMs: number }>();

  get isStuck(): boolean {
    const [oldest] = this.running;
    return oldest !== undefined && performance.now() - oldest.sinceMs > STUCK_MS;
  }

  /** Returns `work` itself. */
  time<T>(work: Promise<T>): Promise<T> {
    const entry = { sinceMs: performance.now() };
    const end = (): void => void this.running.delete(entry);
    this.running.add(entry);
    work.then(end, end);
    return work;
  }
}
