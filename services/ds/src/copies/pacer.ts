/** Clients count as active for this long after their last I/O, and their rate is taken over no less. */
const ACTIVE_MS = 500;
/** Clients get this many times what synchronisation does. */
const CLIENTS_FACTOR = 3;
/** A step that met a stall must not make the rest after it endless. */
const LONGEST_STEP_MS = 1000;
/** A step on a small file costs a disk more than its bytes say. */
const SMALLEST_STEP_BYTES = 64 * 1024;
/** How much is remembered against the rule that is not in force. */
const SLACK_MS = 1000;

/** One step of a synchronisation, just ended. */
export interface Step {
  readonly tookMs: number;
  readonly bytes: number;
}

/**
 * Keeps three quarters of one server for its clients, with no knowledge of its link or its disk. All the steps that
 * it is charged with may together take a quarter of the time, or move a third as many bytes as clients do, whichever
 * is more. The first rule suits light clients. Beside heavy ones a step spends its time in their queue, and without
 * the second a move would crawl just when it is most wanted.
 */
export class Pacer {
  private lastStepEndedAtMs = Number.NEGATIVE_INFINITY;
  /** When each rule allows the next step. */
  private byTimeAtMs = Number.NEGATIVE_INFINITY;
  private byBytesAtMs = Number.NEGATIVE_INFINITY;

  constructor(readonly clients: ClientLoad) {}

  /** Returns how long to rest before the next step, or undefined when there are no clients to rest for. */
  charge({ tookMs, bytes }: Step, nowMs = performance.now()): number | undefined {
    // Time in which several steps ran counts once.
    const workedMs = Math.min(tookMs, nowMs - this.lastStepEndedAtMs, LONGEST_STEP_MS);
    this.lastStepEndedAtMs = nowMs;
    const bytesPerMs = this.clients.bytesPerMs(nowMs);
    if (bytesPerMs === undefined) return undefined;

    const byTime = Math.max(this.byTimeAtMs, nowMs - workedMs) + (CLIENTS_FACTOR + 1) * workedMs;
    const byBytes =
      Math.max(this.byBytesAtMs, nowMs - tookMs) + (CLIENTS_FACTOR * Math.max(bytes, SMALLEST_STEP_BYTES)) / bytesPerMs;
    const nextAtMs = Math.min(byTime, byBytes);
    this.byTimeAtMs = Math.min(byTime, nextAtMs + SLACK_MS);
    this.byBytesAtMs = Math.min(byBytes, nextAtMs + SLACK_MS);
    return Math.max(0, nextAtMs - nowMs);
  }
}

/** The I/O that a server does for clients, as a primary or as a follower. */
export class ClientLoad {
  private lastIoAtMs = Number.NEGATIVE_INFINITY;
  private sampledAtMs = 0;
  private bytes = { read: 0, write: 0 };
  private rate = 0;

  note(mode: 'read' | 'write', bytes: number, nowMs = performance.now()): void {
    this.lastIoAtMs = nowMs;
    this.bytes[mode] += bytes;
  }

  /** That of the busier direction, since a link carries both at once. Undefined when clients are idle. */
  bytesPerMs(nowMs: number): number | undefined {
    if (nowMs - this.sampledAtMs >= ACTIVE_MS) {
      this.rate = Math.max(this.bytes.read, this.bytes.write) / (nowMs - this.sampledAtMs);
      this.sampledAtMs = nowMs;
      this.bytes = { read: 0, write: 0 };
    }
    return nowMs - this.lastIoAtMs < ACTIVE_MS ? this.rate : undefined;
  }
}
