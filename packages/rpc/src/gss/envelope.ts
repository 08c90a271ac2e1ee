import { bufferOfBytes, bytesOfBuffer, encode, payload, type Reader, u32, type Writer, XdrError } from '@weft/xdr';
import { type Authenticator, RPCSEC_GSS } from '../messages.ts';
import type { SecurityContext } from './security-context.ts';
import type { GssFlavor } from './wire.ts';

/** More than sealing adds to a body with any of Kerberos's ciphers. */
export const SEAL_BYTES = 128;

const field = payload();

export function signed(context: SecurityContext, message: Buffer): Authenticator {
  return { flavor: RPCSEC_GSS, body: bytesOfBuffer(context.sign(message)) };
}

export function isSigned(context: SecurityContext, message: Buffer, { flavor, body }: Authenticator): boolean {
  return flavor === RPCSEC_GSS && context.verify(message, bufferOfBytes(body));
}

/** What protects one call and its reply (RFC 2203 §5.3). Both ends use it alike. */
export class GssEnvelope {
  private bodyMark = 0;

  constructor(
    readonly context: SecurityContext,
    readonly flavor: GssFlavor,
    readonly sequence: number,
  ) {}

  replyVerifier(): Authenticator {
    return signed(this.context, encode(u32, this.sequence));
  }

  isReplyVerifier(verifier: Authenticator): boolean {
    return isSigned(this.context, encode(u32, this.sequence), verifier);
  }

  /** To be called before the arguments or the results are written. */
  begin(writer: Writer): void {
    this.bodyMark = writer.mark();
    if (this.flavor !== 'krb5') writer.u32(this.sequence);
  }

  /** Replaces what has been written since `begin` by its protected form. The writer may refer to the allocated buffer. */
  seal(writer: Writer, allocate: (bytes: number) => Buffer): void {
    if (this.flavor === 'krb5') return;
    const chunks = writer.chunks(this.bodyMark);
    const room = allocate(chunks.reduce((sum, { length }) => sum + length, SEAL_BYTES));
    let length = 0;
    for (const chunk of chunks) length += chunk.copy(room, length);
    const body = room.subarray(0, length);
    writer.rewind(this.bodyMark);
    if (this.flavor === 'krb5p') writer.payload(this.context.encrypt(body, room));
    else {
      writer.payload(body);
      writer.payload(this.context.sign(body));
    }
  }

  /** The arguments or the results that `reader` has next. They share its memory, in which they are decrypted. */
  open(reader: Reader): Buffer {
    if (this.flavor === 'krb5') return reader.view(reader.remaining - (reader.remaining % 4));
    const sealed = field.decode(reader);
    const body =
      this.flavor === 'krb5p'
        ? this.context.decrypt(sealed)
        : this.context.verify(sealed, field.decode(reader)) && sealed;
    if (!body) throw new XdrError('the body is not genuine');
    if (body.length < 4 || body.readUInt32BE(0) !== this.sequence) throw new XdrError("the body is another call's");
    return body.subarray(4);
  }
}
