import type { Codec, Infer } from './codec.ts';
import { bool, enumeration } from './primitives.ts';

type Fields = Readonly<Record<string, Codec<unknown>>>;
type Struct<F extends Fields> = { readonly [Name in keyof F]: Infer<F[Name]> };

/**
 * Compiles a codec for named fields. A shared loop over the fields would see every struct's shape and could be
 * optimised for none; code of its own builds each value as one object literal. Only names from descriptions
 * reach the source, never input.
 */
function compile<T>(fields: Fields, kind?: string): Codec<T> {
  const names = Object.keys(fields).map((name) => JSON.stringify(name));
  const encoders = names.map((name, i) => `c${i}.encode(writer, value[${name}]);`);
  const decoders = names.map((name, i) => `${name}: c${i}.decode(reader)`);
  if (kind !== undefined) decoders.unshift(`kind: ${JSON.stringify(kind)}`);
  const source = `return {
    encode(writer, value) { ${encoders.join(' ')} },
    decode(reader) { return { ${decoders.join(', ')} }; },
  };`;
  return new Function(...names.map((_, i) => `c${i}`), source)(...Object.values(fields));
}

/** Fields go on the wire in the order in which they are written here. */
export function struct<F extends Fields>(fields: F): Codec<Struct<F>> {
  return compile(fields);
}

type Arms = Readonly<Record<string, readonly [discriminant: number, fields?: Fields]>>;
type Union<A extends Arms> = {
  [Kind in keyof A]: { readonly kind: Kind } & (A[Kind][1] extends Fields ? Struct<A[Kind][1]> : unknown);
}[keyof A];

/** A discriminated union. A value is its arm's fields beside `kind`, the arm's name. See `enumeration` for `otherwise`. */
export function union<const A extends Arms>(arms: A, otherwise?: keyof A & string): Codec<Union<A>> {
  const entries = Object.entries(arms);
  const kinds = enumeration(Object.fromEntries(entries.map(([kind, [number]]) => [kind, number])), otherwise);
  const bodies = new Map(entries.map(([kind, [, fields]]) => [kind, compile<Union<A>>(fields ?? {}, kind)]));
  const bodyOf = (kind: string): Codec<Union<A>> => bodies.get(kind) as Codec<Union<A>>;
  return {
    encode(writer, value) {
      kinds.encode(writer, value.kind as string);
      bodyOf(value.kind as string).encode(writer, value);
    },
    decode: (reader) => bodyOf(kinds.decode(reader)).decode(reader),
  };
}

export function array<T>(item: Codec<T>, max = 0xffff_ffff): Codec<readonly T[]> {
  return {
    encode(writer, values) {
      writer.u32(values.length);
      for (const value of values) item.encode(writer, value);
    },
    decode(reader) {
      const values: T[] = [];
      for (let left = reader.count(max, 4); left > 0; left--) values.push(item.decode(reader));
      return values;
    },
  };
}

/** Optional data. An array of at most one item, and a union on a boolean, have the same wire form. */
export function optional<T>(item: Codec<T>): Codec<T | undefined> {
  return {
    encode(writer, value) {
      bool.encode(writer, value !== undefined);
      if (value !== undefined) item.encode(writer, value);
    },
    decode: (reader) => (bool.decode(reader) ? item.decode(reader) : undefined),
  };
}

/** A linked list, as an array. */
export function list<T>(item: Codec<T>): Codec<readonly T[]> {
  return {
    encode(writer, values) {
      for (const value of values) {
        bool.encode(writer, true);
        item.encode(writer, value);
      }
      bool.encode(writer, false);
    },
    decode(reader) {
      const values: T[] = [];
      while (bool.decode(reader)) values.push(item.decode(reader));
      return values;
    },
  };
}
