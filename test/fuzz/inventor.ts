import { type Bytes, type Codec, encodeToBytes, Reader, XdrError } from '@weft/xdr';
import type { Random } from '../soak/random.ts';

const WORDS = [0o644, 0o7777, 255, 256, 1000, 4096, 65_536, 2 ** 20, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const HYPERS = [0n, 0n, 0n, 1n, 4095n, 4096n, 65_536n, 2n ** 32n, 2n ** 53n, 2n ** 63n - 1n, 2n ** 63n, 2n ** 64n - 1n];
const NAMES = [
  'a',
  'b',
  'c',
  'd',
  '',
  '.',
  '..',
  'a/b',
  '\0',
  '\xff\xfe',
  'n'.repeat(255),
  'n'.repeat(256),
  '1000',
  'OWNER@',
];
const REMEMBERED = 16;
const TRIES = 200;

/** What the server has given out. Made-up values would never get past its first check. */
export class Lore {
  readonly handles: Bytes[] = [];
  readonly stateids: Bytes[] = [];
  readonly clientIds: bigint[] = [];

  /** Keeps the latest of each kind that a result has. */
  learn(result: unknown): void {
    if (typeof result !== 'object' || result === null || Buffer.isBuffer(result)) return;
    for (const [name, value] of Object.entries(result)) {
      const kept: unknown[] | undefined = {
        filehandle: this.handles,
        handle: this.handles,
        other: this.stateids,
        clientId: this.clientIds,
      }[name];
      if (!kept) this.learn(value);
      else if (value && !kept.includes(value) && kept.push(value) > REMEMBERED) kept.splice(1, 1);
    }
  }
}

/** Input that makes itself up as it is read, so that decoding it gives a value of any XDR type. */
export class Inventor extends Reader {
  private next: Bytes | undefined;

  constructor(
    private readonly random: Random,
    private readonly lore: Lore,
  ) {
    super(Buffer.alloc(0));
  }

  /** Undefined for a type that it has not managed. */
  invent<T>(codec: Codec<T>): T | undefined {
    for (let tries = 0; tries < TRIES; tries++) {
      try {
        return codec.decode(this);
      } catch (error) {
        if (!(error instanceof XdrError)) throw error;
      }
    }
    return undefined;
  }

  /** Encodes a value, and at times damages that. */
  encoded<T>(codec: Codec<T>, value: T | undefined): Buffer {
    const { random } = this;
    const bytes = Buffer.from(value === undefined ? '' : encodeToBytes(codec, value), 'latin1');
    if (bytes.length === 0 || !random.oneIn(4)) return bytes;
    const at = 4 * random.below(bytes.length / 4);
    if (random.oneIn(4)) return bytes.subarray(0, at);
    bytes.writeUInt32BE(random.oneIn(2) ? this.u32() : (bytes.readUInt32BE(at) ^ (1 << random.below(32))) >>> 0, at);
    return bytes;
  }

  override u32(): number {
    const { random } = this;
    return random.oneIn(8) ? random.pick(WORDS) : random.below(random.oneIn(2) ? 2 : 8);
  }

  override u64(): bigint {
    const { random, lore } = this;
    return random.pick(random.oneIn(6) && lore.clientIds.length > 0 ? lore.clientIds : HYPERS);
  }

  override count(max: number, itemBytes: number): number {
    const { random, lore } = this;
    if (itemBytes > 1) return Math.min(max, random.below(4));
    const isHandle = max === 64 || max === 128 || (max === 1024 && random.oneIn(2));
    this.next = random
      .pick(isHandle && !random.oneIn(20) ? lore.handles : random.oneIn(2) ? NAMES.slice(0, 4) : NAMES)
      .slice(0, max);
    return this.next.length;
  }

  override bytes(length: number): Bytes {
    const { random, lore, next } = this;
    this.next = undefined;
    if (next !== undefined) return next;
    const isStateid = length === 12 && lore.stateids.length > 0 && !random.oneIn(3);
    return isStateid ? random.pick(lore.stateids) : random.pick(['\0', '\0', '\xff', 'x']).repeat(length);
  }

  override view(length: number): Buffer {
    return Buffer.from(this.bytes(length), 'latin1');
  }
}
