import { array, u32 } from '@weft/xdr';

/** RFC 8881 §3.3.7: bit `n` is in word `n / 32`. */
export type Bitmap = readonly number[];

export const bitmap = array(u32, 32);

export function bitmapOf(bits: Iterable<number>): Bitmap {
  const words: number[] = [];
  for (const bit of bits) {
    while (words.length <= bit >>> 5) words.push(0);
    words[bit >>> 5] = ((words[bit >>> 5] ?? 0) | (1 << bit)) >>> 0;
  }
  return words;
}

/** In rising order. */
export function bitsOf(words: Bitmap): number[] {
  const bits: number[] = [];
  words.forEach((word, index) => {
    for (let left = word | 0; left !== 0; left &= left - 1) bits.push(index * 32 + 31 - Math.clz32(left & -left));
  });
  return bits;
}

export function intersection(a: Bitmap, b: Bitmap): Bitmap {
  const words = a.map((word, index) => (word & (b[index] ?? 0)) >>> 0);
  while (words.at(-1) === 0) words.pop();
  return words;
}

export function difference(a: Bitmap, b: Bitmap): Bitmap {
  const outsideB = a.map((_, index) => ~(b[index] ?? 0));
  return intersection(a, outsideB);
}

export function intersects(a: Bitmap, b: Bitmap): boolean {
  return a.some((word, index) => (word & (b[index] ?? 0)) !== 0);
}

export function isSubset(part: Bitmap, whole: Bitmap): boolean {
  return part.every((word, index) => (word & ~(whole[index] ?? 0)) === 0);
}
