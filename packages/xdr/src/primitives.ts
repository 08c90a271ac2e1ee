import { type Bytes, bytesOfText, textOfBytes } from './bytes.ts';
import { type Codec, mapped } from './codec.ts';
import { XdrError } from './reader.ts';

const UNBOUNDED = 0xffff_ffff;
const WORD = 2 ** 32;

export const nothing: Codec<void> = { encode() {}, decode() {} };

export const u32: Codec<number> = { encode: (writer, value) => writer.u32(value), decode: (reader) => reader.u32() };

export const u64: Codec<bigint> = { encode: (writer, value) => writer.u64(value), decode: (reader) => reader.u64() };

export const i64: Codec<bigint> = mapped(
  u64,
  (wire) => BigInt.asIntN(64, wire),
  (value) => BigInt.asUintN(64, value),
);

/** A 64-bit counter that is known to stay within JavaScript's exact integers. */
export const u53: Codec<number> = {
  encode(writer, value) {
    writer.u32(Math.floor(value / WORD));
    writer.u32(value >>> 0);
  },
  decode(reader) {
    const value = reader.u32() * WORD + reader.u32();
    if (!Number.isSafeInteger(value)) throw new XdrError('a counter is over 2^53');
    return value;
  },
};

export const bool: Codec<boolean> = {
  encode: (writer, value) => writer.u32(value ? 1 : 0),
  decode(reader) {
    const word = reader.u32();
    if (word > 1) throw new XdrError(`${word} is not a boolean`);
    return word === 1;
  },
};

export function fixedOpaque(length: number): Codec<Bytes> {
  return {
    encode(writer, value) {
      if (value.length !== length) throw new RangeError(`${value.length} bytes where ${length} belong`);
      writer.bytes(value);
    },
    decode: (reader) => reader.bytes(length),
  };
}

export function opaque(max = UNBOUNDED): Codec<Bytes> {
  return {
    encode(writer, value) {
      writer.u32(value.length);
      writer.bytes(value);
    },
    decode: (reader) => reader.bytes(reader.count(max, 1)),
  };
}

/** UTF-8. */
export function text(max = UNBOUNDED): Codec<string> {
  return mapped(opaque(max), textOfBytes, bytesOfText);
}

/** Bulk data. It decodes to a view of the input, which is good only for as long as the input is. */
export function payload(max = UNBOUNDED): Codec<Buffer> {
  return { encode: (writer, value) => writer.payload(value), decode: (reader) => reader.view(reader.count(max, 1)) };
}

/**
 * An enum, by the names of its values. A number that is not listed is a decoding error, unless `otherwise` names
 * what it decodes to: some protocols owe such a number an error of their own.
 */
export function enumeration<Name extends string>(
  numbers: Readonly<Record<Name, number>>,
  otherwise?: NoInfer<Name>,
): Codec<Name> {
  const byName = new Map(Object.entries(numbers) as [Name, number][]);
  const byNumber = new Map([...byName].map(([name, number]) => [number, name]));
  return {
    encode(writer, name) {
      const number = byName.get(name);
      if (number === undefined) throw new RangeError(`${name} is not in the enumeration`);
      writer.u32(number);
    },
    decode(reader) {
      const number = reader.u32();
      const name = byNumber.get(number) ?? otherwise;
      if (name === undefined) throw new XdrError(`${number} is not in the enumeration`);
      return name;
    },
  };
}
