import {
  compoundReplyHeader,
  encodeFailure,
  encodeSuccess,
  type NfsError,
  type Operation,
  STATUS_NUMBERS,
  type Status,
} from '@weft/nfs';
import type { Bytes, Writer } from '@weft/xdr';
import type { Compound } from './compound.ts';

/** Writes a COMPOUND's reply, one result after another, and moves the COMPOUND on to its next operation. */
export class CompoundReply {
  private readonly writer: Writer;
  private readonly start: number;
  private readonly countMark: number;
  private hasEnded: boolean;

  constructor(
    private readonly compound: Compound,
    tag: Bytes,
    status: Status,
  ) {
    this.writer = compound.call.reply;
    this.start = this.writer.mark();
    compoundReplyHeader.encode(this.writer, { status, tag, operations: 0 });
    this.countMark = this.writer.mark() - 4;
    this.hasEnded = status !== 'OK';
  }

  get wantsMore(): boolean {
    return !this.hasEnded && this.compound.index < this.compound.operationCount;
  }

  /** Throws, having written nothing, when the result does not fit. */
  succeed(operation: Operation, result: unknown): void {
    const { writer, compound } = this;
    const mark = writer.mark();
    try {
      encodeSuccess(writer, operation, result);
      compound.requireReplyRoom(0);
    } catch (error) {
      writer.rewind(mark);
      throw error;
    }
    writer.patch(this.countMark, ++compound.index);
    const cached = compound.sequenced?.isRetry ? compound.sequenced.slot.cachedReply : undefined;
    if (cached === undefined) return;
    writer.rewind(this.start);
    writer.bytes(cached);
    this.hasEnded = true;
  }

  fail(number: number, operation: Operation | undefined, error: NfsError): void {
    encodeFailure(this.writer, number, operation, error);
    this.writer.patch(this.start, STATUS_NUMBERS[error.status]);
    this.writer.patch(this.countMark, ++this.compound.index);
    this.hasEnded = true;
  }

  /** Frees the session's slot. From here on, a retry is answered from it. */
  finish(): void {
    const { sequenced } = this.compound;
    if (!sequenced || sequenced.isRetry) return;
    sequenced.slot.finish(sequenced.args.cacheThis ? this.writer.toBytes(this.start) : undefined);
  }
}
