import { buffers, MAX_RECORD_BYTES, MEDIUM_BUFFER_BYTES } from './buffer-pool.ts';

export const LAST_FRAGMENT = 0x8000_0000;
export const MARK_BYTES = 4;

/** Shared by all connections: what a read brings is taken out of it before the next read. */
const scratch = Buffer.allocUnsafeSlow(64 * 1024);
/** After one large record comes, most likely, another. Reading just its head keeps its payload from being copied. */
const shortScratch = scratch.subarray(0, 1024);
/** When this much of a fragment is missing, the socket is read straight into the record's buffer. */
const DIRECT_READ_BYTES = 8 * 1024;
/** On a slow link a large record takes long. This much of one counts as progress, and a trickle does not. */
const STRIDE_BYTES = 64 * 1024;
const NO_BUFFER = Buffer.alloc(0);

/** The first `length` bytes of `buffer`, which the receiver must give back to the pool. */
export interface RpcRecord {
  readonly buffer: Buffer;
  readonly length: number;
}

export class RecordTooLarge extends Error {}

/** Cuts a TCP stream into records (RFC 5531 §11). It also chooses where each read of the socket lands. */
export class RecordAssembler {
  maxBytes = MAX_RECORD_BYTES;
  /** How many records it has delivered. */
  records = 0;
  private hasFragments = false;
  private mark = 0;
  private markBytes = 0;
  private fragmentLeft = 0;
  private record: Buffer = NO_BUFFER;
  private filled = 0;
  private readsDirectly = false;
  private unread: Buffer | undefined;

  /** At a large record, it stops until `proceed` is called, if `mustWait` says so. */
  constructor(
    private readonly deliver: (record: RpcRecord) => void,
    private readonly mustWait: () => boolean = () => false,
  ) {}

  /** The socket must not be read meanwhile. */
  get isWaiting(): boolean {
    return this.unread !== undefined;
  }

  get isMidRecord(): boolean {
    return this.markBytes > 0 || this.hasFragments;
  }

  /** It grows with every record, and with every stride of one. */
  get progress(): number {
    return this.records + Math.floor(this.filled / STRIDE_BYTES) / Math.ceil(MAX_RECORD_BYTES / STRIDE_BYTES);
  }

  /** Where the next read must land. */
  nextBuffer(): Buffer {
    const didReadDirectly = this.readsDirectly;
    this.readsDirectly = this.fragmentLeft >= DIRECT_READ_BYTES && !this.isWaiting;
    if (this.readsDirectly) return this.record.subarray(this.filled, this.filled + this.fragmentLeft);
    return didReadDirectly ? shortScratch : scratch;
  }

  /** Takes in `count` bytes that were read into `nextBuffer()`. Throws `RecordTooLarge` at the offending mark. */
  received(count: number): void {
    if (this.readsDirectly) this.advance(count);
    else this.takeIn(scratch, count);
  }

  /** Takes in bytes that were read elsewhere, as TLS does. */
  push(chunk: Buffer): void {
    this.takeIn(chunk, chunk.length);
  }

  proceed(): void {
    const { unread = NO_BUFFER } = this;
    this.unread = undefined;
    this.makeRoom();
    this.takeIn(unread, unread.length);
  }

  /** Gives up an unfinished record. Call it only when no read can land any more. */
  discard(): void {
    buffers.give(this.record);
    this.record = NO_BUFFER;
  }

  private takeIn(input: Buffer, count: number): void {
    for (let at = 0; at < count; ) {
      if (this.markBytes === MARK_BYTES) {
        const part = Math.min(this.fragmentLeft, count - at);
        input.copy(this.record, this.filled, at, at + part);
        at += part;
        this.advance(part);
        continue;
      }
      this.mark = this.mark * 256 + (input[at++] as number);
      if (++this.markBytes < MARK_BYTES) continue;
      this.fragmentLeft = this.mark % LAST_FRAGMENT;
      const length = this.filled + this.fragmentLeft;
      if (length > this.maxBytes) throw new RecordTooLarge(`a record of ${length} bytes is over the limit`);
      // One that has a large buffer already must go on, or those who wait could hold all the memory.
      if (length > MEDIUM_BUFFER_BYTES && this.filled === 0 && this.mustWait()) {
        this.unread = Buffer.from(input.subarray(at, count));
        return;
      }
      this.makeRoom();
    }
  }

  private makeRoom(): void {
    const length = this.filled + this.fragmentLeft;
    if (length > this.record.length) {
      const larger = buffers.take(length);
      if (this.filled > 0) this.record.copy(larger, 0, 0, this.filled);
      buffers.give(this.record);
      this.record = larger;
    }
    this.advance(0);
  }

  private advance(count: number): void {
    this.filled += count;
    this.fragmentLeft -= count;
    if (this.fragmentLeft > 0) return;
    const isLast = this.mark >= LAST_FRAGMENT;
    this.mark = 0;
    this.markBytes = 0;
    this.hasFragments = !isLast;
    if (!isLast) return;
    this.records++;
    const record = { buffer: this.record, length: this.filled };
    this.record = NO_BUFFER;
    this.filled = 0;
    this.deliver(record);
  }
}
