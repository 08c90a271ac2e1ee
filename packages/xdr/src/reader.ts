import { type Bytes, type Latin1Buffer, padded } from './bytes.ts';

/** The input is not what its description says. */
export class XdrError extends Error {}

/** Reads XDR (RFC 4506) from a buffer. No length is acted on before it is checked against the input. */
export class Reader {
  private at = 0;

  constructor(
    private readonly buffer: Buffer,
    private readonly end: number = buffer.length,
  ) {}

  get remaining(): number {
    return this.end - this.at;
  }

  u32(): number {
    const { buffer } = this;
    const at = this.advance(4);
    const low = ((buffer[at + 1] as number) << 16) | ((buffer[at + 2] as number) << 8) | (buffer[at + 3] as number);
    return (((buffer[at] as number) << 24) | low) >>> 0;
  }

  /** The next word, or the one after `skippedWords`. It stays unread. */
  peek(skippedWords = 0): number | undefined {
    const at = this.at + 4 * skippedWords;
    return at + 4 > this.end ? undefined : this.buffer.readUInt32BE(at);
  }

  u64(): bigint {
    const high = this.u32();
    const low = BigInt(this.u32());
    return high === 0 ? low : (BigInt(high) << 32n) | low;
  }

  /** The count in front of an array or of variable-length data, each of whose items takes `itemBytes` at least. */
  count(max: number, itemBytes: number): number {
    const count = this.u32();
    if (count > max) throw new XdrError(`a length of ${count} is over the limit of ${max}`);
    if (count * itemBytes > this.remaining) throw new XdrError(`a length of ${count} runs past the end`);
    return count;
  }

  bytes(length: number): Bytes {
    const start = this.advance(padded(length));
    return length === 0 ? '' : (this.buffer as Latin1Buffer).latin1Slice(start, start + length);
  }

  /** A view of the input, not a copy. */
  view(length: number): Buffer {
    const start = this.advance(padded(length));
    return this.buffer.subarray(start, start + length);
  }

  private advance(length: number): number {
    if (length > this.remaining) throw new XdrError('the input is cut short');
    this.at += length;
    return this.at - length;
  }
}
