/** A client's connections share a context, and one of them may lag far behind the others. */
export const WINDOW = 4096;

/** The sequence numbers that a context has seen lately (RFC 2203 §5.3.3.1). */
export class SequenceWindow {
  private highest = -1;
  /** A ring of bits. */
  private readonly seen = new Uint8Array(WINDOW / 8);

  admit(sequence: number): 'new' | 'seen' | 'tooOld' {
    if (sequence <= this.highest - WINDOW) return 'tooOld';
    if (sequence - this.highest >= WINDOW) this.seen.fill(0);
    else for (let entering = this.highest + 1; entering <= sequence; entering++) this.mark(entering, false);
    this.highest = Math.max(this.highest, sequence);
    return this.mark(sequence, true) ? 'seen' : 'new';
  }

  /** Returns what the mark was before. */
  private mark(sequence: number, isSeen: boolean): boolean {
    const index = (sequence % WINDOW) >> 3;
    const bit = 1 << (sequence & 7);
    const before = this.seen[index] as number;
    this.seen[index] = isSeen ? before | bit : before & ~bit;
    return (before & bit) !== 0;
  }
}
