import { type Bytes, type Latin1Buffer, padded } from './bytes.ts';

/** Below this size, copying a payload costs less than sending it as a chunk of its own. */
const SMALLEST_ATTACHED_BYTES = 2048;
/** Up to this size, a loop beats a call into the runtime. */
const LONGEST_LOOPED_BYTES = 24;

/** Splits a bigint without making more of them, as `writeBigUInt64BE` does. */
const hyper = new DataView(new ArrayBuffer(8));

interface Attachment {
  /** Where in the writer's own buffer the payload belongs. */
  readonly at: number;
  readonly payload: Buffer;
}

/** Writes XDR (RFC 4506). Large payloads are attached, not copied, so they must not change until the output is used. */
export class Writer {
  private buffer: Buffer;
  private at = 0;
  private readonly attachments: Attachment[] = [];
  private attachedBytes = 0;

  constructor(capacity = 256) {
    this.buffer = Buffer.allocUnsafe(capacity);
  }

  get length(): number {
    return this.at + this.attachedBytes;
  }

  /** A place to `patch` or `rewind` to later. */
  mark(): number {
    return this.at;
  }

  /** Overwrites the word that was written right after `mark` was taken. */
  patch(mark: number, value: number): void {
    this.buffer.writeUInt32BE(value, mark);
  }

  /** The word that was written right after `mark` was taken. */
  wordAt(mark: number): number {
    return this.buffer.readUInt32BE(mark);
  }

  /** Takes back everything written since `mark` was taken. */
  rewind(mark: number): void {
    this.at = mark;
    for (let last = this.attachments.at(-1); last && last.at > mark; last = this.attachments.at(-1)) {
      this.attachedBytes -= last.payload.length;
      this.attachments.pop();
    }
  }

  u32(value: number): void {
    if (!(value >= 0 && value <= 0xffff_ffff)) throw new RangeError(`${value} does not fit a word`);
    const at = this.extend(4);
    const { buffer } = this;
    buffer[at] = value >>> 24;
    buffer[at + 1] = value >>> 16;
    buffer[at + 2] = value >>> 8;
    buffer[at + 3] = value;
  }

  u64(value: bigint): void {
    const start = this.extend(8);
    if (BigInt.asUintN(64, value) !== value) throw new RangeError(`${value} does not fit two words`);
    hyper.setBigUint64(0, value);
    for (let i = 0; i < 8; i++) this.buffer[start + i] = hyper.getUint8(i);
  }

  /** The bytes and their padding, with no length in front. */
  bytes(value: Bytes): void {
    const start = this.extendPadded(value.length);
    if (value.length > LONGEST_LOOPED_BYTES) (this.buffer as Latin1Buffer).latin1Write(value, start, value.length);
    else for (let i = 0; i < value.length; i++) this.buffer[start + i] = value.charCodeAt(i);
  }

  /** A length, the payload and its padding. */
  payload(payload: Buffer): void {
    this.u32(payload.length);
    if (payload.length < SMALLEST_ATTACHED_BYTES) {
      const start = this.extendPadded(payload.length);
      this.buffer.set(payload, start);
      return;
    }
    this.attachments.push({ at: this.at, payload });
    this.attachedBytes += payload.length;
    for (let i = payload.length; i % 4 !== 0; i++) {
      const start = this.extend(1);
      this.buffer[start] = 0;
    }
  }

  /** The output from `mark` on, in pieces that share memory with this writer and its payloads. */
  chunks(mark = 0): Buffer[] {
    const chunks: Buffer[] = [];
    let from = mark;
    for (const { at, payload } of this.attachments) {
      if (at <= mark) continue;
      chunks.push(this.buffer.subarray(from, at), payload);
      from = at;
    }
    if (from < this.at) chunks.push(this.buffer.subarray(from, this.at));
    return chunks;
  }

  /** Copies the output into `target`, and returns where it ends there. */
  copyTo(target: Buffer, start: number): number {
    let end = start;
    let from = 0;
    for (const { at, payload } of this.attachments) {
      end += this.buffer.copy(target, end, from, at);
      target.set(payload, end);
      end += payload.length;
      from = at;
    }
    return from === this.at ? end : end + this.buffer.copy(target, end, from, this.at);
  }

  toBuffer(): Buffer {
    return this.attachments.length === 0 ? this.buffer.subarray(0, this.at) : Buffer.concat(this.chunks());
  }

  /** A copy of the output from `mark` on. */
  toBytes(mark = 0): Bytes {
    if (this.attachments.length === 0) return (this.buffer as Latin1Buffer).latin1Slice(mark, this.at);
    return Buffer.concat(this.chunks(mark)).toString('latin1');
  }

  private extendPadded(length: number): number {
    const start = this.extend(padded(length));
    for (let i = start + length; i < this.at; i++) this.buffer[i] = 0;
    return start;
  }

  /** May replace `this.buffer`, so call it before reading that. */
  private extend(length: number): number {
    if (this.at + length > this.buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(2 * this.buffer.length, this.at + length));
      this.buffer.copy(larger, 0, 0, this.at);
      this.buffer = larger;
    }
    this.at += length;
    return this.at - length;
  }
}
