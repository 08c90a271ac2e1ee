const KIB = 1024;

/** The largest READ or WRITE, which is also the most that Linux asks for. */
export const MAX_PAYLOAD_BYTES = 1024 * KIB;
/** The largest record that is accepted or sent: a payload, and room for its headers. */
export const MAX_RECORD_BYTES = MAX_PAYLOAD_BYTES + 16 * KIB;

export const SMALL_BUFFER_BYTES = 8 * KIB;
export const MEDIUM_BUFFER_BYTES = 72 * KIB;

/** Up to this size, Node's own slab allocator is as fast as a pool. */
const LARGEST_UNPOOLED_BYTES = KIB;
const SIZES = [SMALL_BUFFER_BYTES, MEDIUM_BUFFER_BYTES, 264 * KIB, MAX_RECORD_BYTES];
const SPARE_BYTES_A_SIZE = 32 * MAX_RECORD_BYTES;

interface SizeClass {
  readonly bytes: number;
  readonly spare: Buffer[];
}

/**
 * Lends buffers for records and payloads. A fresh megabyte costs more in page faults than filling it does.
 * It never refuses. Borrowers hold back more at each of three levels, which bounds it however many they are.
 */
export class BufferPool {
  private readonly classes: readonly SizeClass[] = SIZES.map((bytes) => ({ bytes, spare: [] }));
  private lentBytes = 0;
  /** In the order in which they came. */
  private readonly waiters = new Set<() => void>();

  constructor(private readonly budgetBytes: number) {}

  /** Each connection keeps to one large call at a time. */
  get isOverBudget(): boolean {
    return this.lentBytes >= this.budgetBytes;
  }

  /** Clients' large records wait their turn, and a connection that stalls is soon closed. */
  get isScarce(): boolean {
    return this.lentBytes >= 1.5 * this.budgetBytes;
  }

  /** Reads are answered short. */
  get isExhausted(): boolean {
    return this.lentBytes >= 2 * this.budgetBytes;
  }

  /** Calls `waiter` once, when buffers are no longer scarce. */
  whenPlentiful(waiter: () => void): void {
    this.waiters.add(waiter);
  }

  /** A buffer of at least `bytes`, with stale content. */
  take(bytes: number): Buffer {
    if (bytes <= LARGEST_UNPOOLED_BYTES) return Buffer.allocUnsafe(bytes);
    const size = this.classOf(bytes);
    this.lentBytes += size.bytes;
    return size.spare.pop() ?? Buffer.allocUnsafeSlow(size.bytes);
  }

  give(buffer: Buffer): void {
    if (buffer.length <= LARGEST_UNPOOLED_BYTES) return;
    const size = this.classOf(buffer.length);
    this.lentBytes -= size.bytes;
    if (size.spare.length * size.bytes < SPARE_BYTES_A_SIZE) size.spare.push(buffer);
    while (this.waiters.size > 0 && !this.isScarce) {
      const [waiter] = this.waiters;
      if (this.waiters.delete(waiter as () => void)) waiter?.();
    }
  }

  private classOf(bytes: number): SizeClass {
    for (const size of this.classes) if (bytes <= size.bytes) return size;
    throw new RangeError(`no buffer holds ${bytes} bytes`);
  }
}

/** One pool serves all the connections of a process, so that its budget bounds the process. */
export const buffers = new BufferPool(64 * MAX_PAYLOAD_BYTES);

/** The most that a READ may return just now. */
export function affordablePayloadBytes(): number {
  return buffers.isExhausted ? SMALL_BUFFER_BYTES : MAX_PAYLOAD_BYTES;
}
