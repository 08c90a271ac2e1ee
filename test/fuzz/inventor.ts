import { ATTRIBUTE_CODECS, bitmapOf } from '@weft/nfs';
import { type Bytes, bytesOfBuffer, type Codec, encode, Reader, XdrError } from '@weft/xdr';
import type { Random } from '../soak/random.ts';
import { Lore } from './lore.ts';

const WORDS = [0o644, 0o7777, 255, 256, 1000, 4096, 65_536, 2 ** 20, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const HYPERS = [0n, 0n, 0n, 1n, 4095n, 4096n, 65_536n, 2n ** 32n, 2n ** 53n, 2n ** 63n - 1n, 2n ** 63n, 2n ** 64n - 1n];
export const PLAIN_NAMES = ['a', 'b', 'c', 'd'];
/** The file that a round starts with. It is seldom picked, so that it lasts. */
export const FIRST_FILE = 'first';
const NAMES = [
  ...PLAIN_NAMES,
  FIRST_FILE,
  ...['', '.', '..', 'a/b', '/', '\0', '\xff\xfe', '1000', 'OWNER@', 'alice@weft.test', 'top', 'nested', '/top/open'],
  ...[255, 256, 5000].map((length) => 'n'.repeat(length)),
];
const TRIES = 100;

/** Input that makes itself up as it is read, so that decoding it gives a value of any XDR type. */
export class Inventor extends Reader {
  private next: Bytes | undefined;

  constructor(
    readonly random: Random,
    readonly lore = new Lore(),
  ) {
    super(Buffer.alloc(0));
  }

  /** Undefined for a type that it has not managed. */
  invent<T>(codec: Codec<T>): T | undefined {
    for (let tries = 0; tries < TRIES; tries++) {
      try {
        return this.refined(codec.decode(this)) as T;
      } catch (error) {
        if (!(error instanceof XdrError)) throw error;
      }
    }
    return undefined;
  }

  /** Encodes a made-up value, or `sound` with some made-up parts, and at times damages that. */
  mutation<T>(codec: Codec<T>, sound?: T): Buffer {
    const invented = this.invent(codec);
    const value = sound === undefined ? invented : (this.crossed(sound, invented) as T);
    const bytes = value === undefined ? Buffer.alloc(0) : encode(codec, value);
    return this.random.oneIn(4) ? this.damaged(bytes) : bytes;
  }

  /** A copy that is cut short, or has a word changed, dropped or added. */
  damaged(bytes: Buffer): Buffer {
    const { random } = this;
    const at = 4 * random.below(bytes.length >> 2);
    const word = Buffer.alloc(4);
    const flipped = bytes.length < 4 ? 0 : (bytes.readUInt32BE(at) ^ (1 << random.below(32))) >>> 0;
    word.writeUInt32BE(random.oneIn(2) ? this.u32() : flipped);
    const [before, after] = [bytes.subarray(0, at), bytes.subarray(at + 4)];
    if (random.oneIn(2)) return Buffer.concat([before, word, after]);
    return Buffer.concat(random.pick([[before], [before, after], [before, word, bytes.subarray(at)]]));
  }

  override u32(): number {
    const { random } = this;
    return random.oneIn(8) ? random.pick(WORDS) : random.below(random.oneIn(2) ? 2 : 8);
  }

  override u64(): bigint {
    return this.random.pick(HYPERS);
  }

  override count(max: number, itemBytes: number): number {
    const { random, lore } = this;
    if (itemBytes > 1) return Math.min(max, random.below(4));
    const isHandle = lore.handles.length > 0 && (max === 64 || max === 128 || (max === 1024 && random.oneIn(2)));
    this.next = random
      .pick(isHandle && !random.oneIn(20) ? lore.handles : random.oneIn(2) ? PLAIN_NAMES : NAMES)
      .slice(0, max);
    return this.next.length;
  }

  override bytes(length: number): Bytes {
    const { random, lore, next } = this;
    this.next = undefined;
    if (next !== undefined) return next;
    const isKnown = length === 16 && lore.longIds.length > 0 && !random.oneIn(3);
    return isKnown ? random.pick(lore.longIds) : random.pick(['\0', '\0', '\xff', 'x']).repeat(length);
  }

  override view(length: number): Buffer {
    return Buffer.from(this.bytes(length), 'latin1');
  }

  /** Puts in what XDR's types say nothing of: real stateids and client IDs, and attributes of their own types. */
  private refined(value: unknown): unknown {
    const { random, lore } = this;
    if (Array.isArray(value)) return value.map((each) => this.refined(each));
    if (!isStruct(value)) return value;
    if ('other' in value && lore.stateids.length > 0 && !random.oneIn(5)) {
      const { seqid, other } = random.pick(lore.stateids);
      return { other, seqid: random.pick([seqid, seqid, 0, 0, value.seqid]) };
    }
    if ('mask' in value && 'values' in value) return this.attributes();
    for (const name in value) value[name] = this.refined(value[name]);
    if ('clientId' in value && lore.clientIds.length > 0 && !random.oneIn(5))
      value.clientId = random.pick(lore.clientIds);
    return value;
  }

  private attributes(): unknown {
    const { random } = this;
    const chosen = [...new Set(Array.from({ length: random.below(3) }, () => random.pick(ATTRIBUTE_CODECS)))];
    chosen.sort(([a], [b]) => a - b);
    const values = chosen.map(([, codec]) => bytesOfBuffer(this.mutation(codec)));
    return { mask: bitmapOf(chosen.map(([number]) => number)), values: values.join('') };
  }

  /** `sound`, with one or two of its parts, at any depth, taken from `invented`. */
  private crossed(sound: unknown, invented: unknown): unknown {
    const { random } = this;
    if (!isStruct(sound) || !isStruct(invented) || sound.kind !== invented.kind || random.oneIn(10)) return invented;
    const [names, result] = [Object.keys(invented), { ...sound }];
    for (const name of [random.pick(names), random.pick(names)].slice(random.below(2)))
      result[name] = this.crossed(sound[name], invented[name]);
    return result;
  }
}

function isStruct(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Buffer.isBuffer(value) && !Array.isArray(value);
}
