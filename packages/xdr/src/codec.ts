import { type Bytes, bufferOfBytes } from './bytes.ts';
import { Reader, XdrError } from './reader.ts';
import { Writer } from './writer.ts';

/** The one description of an XDR type. Its encoder, its decoder and, through `Infer`, its TypeScript type. */
export interface Codec<T> {
  encode(writer: Writer, value: T): void;
  decode(reader: Reader): T;
}

export type Infer<C> = C extends Codec<infer T> ? T : never;

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  const writer = new Writer();
  codec.encode(writer, value);
  return writer.toBuffer();
}

/** Taken while it is in use, since a codec may itself encode something. */
let spareWriter: Writer | undefined;

export function encodeToBytes<T>(codec: Codec<T>, value: T): Bytes {
  const writer = spareWriter ?? new Writer();
  spareWriter = undefined;
  codec.encode(writer, value);
  const bytes = writer.toBytes();
  writer.rewind(0);
  spareWriter = writer;
  return bytes;
}

/** Decodes input that must hold one value and nothing more. */
export function decode<T>(codec: Codec<T>, input: Buffer | Bytes): T {
  const reader = new Reader(typeof input === 'string' ? bufferOfBytes(input) : input);
  const value = codec.decode(reader);
  if (reader.remaining > 0) throw new XdrError(`${reader.remaining} bytes are left over`);
  return value;
}

/** The same wire form as `wire`, under another type. */
export function mapped<W, T>(wire: Codec<W>, fromWire: (wire: W) => T, toWire: (value: T) => W): Codec<T> {
  return {
    encode: (writer, value) => wire.encode(writer, toWire(value)),
    decode: (reader) => fromWire(wire.decode(reader)),
  };
}
