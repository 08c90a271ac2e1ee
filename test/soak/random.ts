import { createHash } from 'node:crypto';

/** Choices that follow from a seed. */
export class Random {
  private draws = 0;

  constructor(private readonly seed: string) {}

  /** A stream of its own, so that how much one user draws does not shift what another gets. */
  fork(name: string | number): Random {
    return new Random(`${this.seed}/${name}`);
  }

  below(limit: number): number {
    return (
      createHash('sha1')
        .update(`${this.seed} ${this.draws++}`)
        .digest()
        .readUInt32BE() % limit
    );
  }

  between(least: number, most: number): number {
    return least + this.below(most - least + 1);
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)] as T;
  }

  shuffled<T>(items: readonly T[]): T[] {
    const rest = [...items];
    return items.flatMap(() => rest.splice(this.below(rest.length), 1));
  }

  /** Returns a function that deals every item once before it deals any again. */
  deck<T>(items: readonly T[]): () => T {
    let left: T[] = [];
    return () => {
      if (left.length === 0) left = this.shuffled(items);
      return left.pop() as T;
    };
  }
}
