import { Random } from '../soak/random.ts';

/** A million mutations take a hundred million draws, so only the first is a hash. The rest are xorshift's. */
export class QuickRandom extends Random {
  private state = super.below(2 ** 32 - 1) + 1;

  override below(limit: number): number {
    let { state } = this;
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    this.state = state;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  }
}
