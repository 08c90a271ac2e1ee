import { buffers, MAX_RECORD_BYTES } from './buffer-pool.ts';

export const LAST_FRAGMENT = 0x8000_0000;
export const MARK_BYTES = 4;

/** Shared by all connections: what a read brings is taken out of it before the next read. */
const scratch = Buffer.allocUnsafeSlow(64 * 1024);
/** After one large record comes, most likely, another. Reading just its head keeps its payload from being copied. */
const shortScratch = scratch.subarray(0, 1024);
/** When this much of a fragment is missing, the socket is read straight into the record's buffer. */
const DIRECT_READ_BYTES = 8 * 1024;
const NO_BUFFER = Buffer.alloc(0);

/** The first `length` bytes of `buffer`, which the receiver must give back to the pool. */
export interface RpcRecord {
  readonly buffer: Buffer;
  readonly length: number;
}

export class RecordTooLarge extends Error {}

/** Cuts a TCP stream into records (RFC 5531 §11). It also chooses where each read of the socket lands. */
export class RecordAssembler {
  private mark = 0;
  private markBytes = 0;
  private fragmentLeft = 0;
  private record: Buffer = NO_BUFFER;
  private filled = 0;
  private lastReadWasDirect = false;

  constructor(private readonly deliver: (record: RpcRecord) => void) {}

  get isMidRecord(): boolean {
    return this.markBytes > 0 || this.filled > 0;
  }

  /** Where the next read must land. */
  nextBuffer(): Buffer {
    if (this.readsDirectly()) return this.record.subarray(this.filled, this.filled + this.fragmentLeft);
    return this.lastReadWasDirect ? shortScratch : scratch;
  }

  /** Takes in `count` bytes that were read into `nextBuffer()`. Throws `RecordTooLarge` at the offending mark. */
  received(count: number): void {
    this.lastReadWasDirect = this.readsDirectly();
    if (this.lastReadWasDirect) {
      this.advance(count);
      return;
    }
    for (let at = 0; at < count; ) {
      if (this.markBytes < MARK_BYTES) {
        this.mark = this.mark * 256 + (scratch[at++] as number);
        if (++this.markBytes === MARK_BYTES) this.beginFragment();
      } else {
        const part = Math.min(this.fragmentLeft, count - at);
        scratch.copy(this.record, this.filled, at, at + part);
        at += part;
        this.advance(part);
      }
    }
  }

  /** Gives up an unfinished record. Call it only when no read can land any more. */
  discard(): void {
    buffers.give(this.record);
    this.record = NO_BUFFER;
  }

  private readsDirectly(): boolean {
    return this.fragmentLeft >= DIRECT_READ_BYTES;
  }

  private beginFragment(): void {
    const fragmentBytes = this.mark % LAST_FRAGMENT;
    const length = this.filled + fragmentBytes;
    if (length > MAX_RECORD_BYTES) throw new RecordTooLarge(`a record of ${length} bytes is over the limit`);
    if (length > this.record.length) {
      const larger = buffers.take(length);
      if (this.filled > 0) this.record.copy(larger, 0, 0, this.filled);
      buffers.give(this.record);
      this.record = larger;
    }
    this.fragmentLeft = fragmentBytes;
    this.advance(0);
  }

  private advance(count: number): void {
    this.filled += count;
    this.fragmentLeft -= count;
    if (this.fragmentLeft > 0) return;
    const isLast = this.mark >= LAST_FRAGMENT;
    this.mark = 0;
    this.markBytes = 0;
    if (!isLast) return;
    const record = { buffer: this.record, length: this.filled };
    this.record = NO_BUFFER;
    this.filled = 0;
    this.deliver(record);
  }
}
