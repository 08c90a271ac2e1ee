const KIB = 1024;

/** The largest READ or WRITE, which is also the most that Linux asks for. */
export const MAX_PAYLOAD_BYTES = 1024 * KIB;
/** The largest record that is accepted or sent: a payload, and room for its headers. */
export const MAX_RECORD_BYTES = MAX_PAYLOAD_BYTES + 16 * KIB;

/** Up to this size, Node's own slab allocator is as fast as a pool. */
const LARGEST_UNPOOLED_BYTES = KIB;
const SPARE_BYTES_A_SIZE = 32 * MAX_RECORD_BYTES;

interface SizeClass {
  readonly bytes: number;
  readonly spare: Buffer[];
}

/** Lends buffers for records and payloads. A fresh megabyte costs more in page faults than filling it does. */
export class BufferPool {
  private readonly classes: readonly SizeClass[] = [8 * KIB, 72 * KIB, 264 * KIB, MAX_RECORD_BYTES].map((bytes) => ({
    bytes,
    spare: [],
  }));
  private lentBytes = 0;

  constructor(private readonly budgetBytes: number) {}

  /** The pool still lends when this is true; borrowers are expected to take on less work. */
  get isOverBudget(): boolean {
    return this.lentBytes >= this.budgetBytes;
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
  }

  private classOf(bytes: number): SizeClass {
    for (const size of this.classes) if (bytes <= size.bytes) return size;
    throw new RangeError(`no buffer holds ${bytes} bytes`);
  }
}

/** One pool serves all the connections of a process, so that its budget bounds the process. */
export const buffers = new BufferPool(96 * MAX_PAYLOAD_BYTES);
