export const BLOCK_BYTES = 4096;
const HOLE = 0;
const PAST_THE_END = -1;
/** More changes than a file gets while one read is held up. */
const STATES_KEPT = 2000;

/** For each block of the file, the number of the change that wrote it, or `HOLE`. */
type State = readonly number[];

/**
 * The states that a file with one writer has been in. A read may show any that was current while it ran: from the last
 * one that was acknowledged as durable when it began, to the last one that was begun when it ended.
 */
export class FileHistory {
  /** The number of the latest change that was acknowledged. */
  acknowledged = 0;
  private begun = 0;
  private readonly states = new Map<number, State>([[0, []]]);

  /** `tag` keeps this file's bytes apart from all others'. */
  constructor(private readonly tag: number) {}

  get blocks(): number {
    return this.state(this.acknowledged).length;
  }

  write(first: number, count: number, carryOut: (data: Buffer) => Promise<void>): Promise<void> {
    const change = this.begun + 1;
    const state = this.resized(Math.max(this.blocks, first + count)).fill(change, first, first + count);
    const data = Buffer.concat(Array.from({ length: count }, (_, index) => this.bytesOf(first + index, change)));
    return this.change(state, () => carryOut(data));
  }

  resize(blocks: number, carryOut: () => Promise<void>): Promise<void> {
    return this.change(this.resized(blocks), carryOut);
  }

  /** What is wrong with a read of `count` blocks that began when `acknowledged` was `since`, if anything. */
  faultInRead(since: number, first: number, count: number, data: Buffer): string | undefined {
    for (let index = 0; index < count; index++) {
      const block = first + index;
      const found = data.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES);
      const allowed = this.allowed(since, block);
      const versions = allowed.filter((change) => change !== PAST_THE_END).map((change) => this.bytesOf(block, change));
      // A read that overlaps a write may show some bytes of each.
      const isRight =
        (found.length === BLOCK_BYTES || allowed.includes(PAST_THE_END)) &&
        (versions.some((bytes) => bytes.equals(found)) ||
          found.every((byte, at) => versions.some((bytes) => bytes[at] === byte)));
      if (!isRight) return `block ${block} is ${this.describe(block, found)}, not ${allowed.map(nameOf).join(' or ')}`;
    }
    return undefined;
  }

  /** While a write extends the file, its pieces may land in any order. */
  faultInSize(since: number, bytes: number): string | undefined {
    const sizes = this.statesSince(since).map(({ length }) => length * BLOCK_BYTES);
    const isPassedThrough = (size: number, index: number): boolean => bytes > size && bytes < (sizes[index + 1] ?? 0);
    if (sizes.includes(bytes) || sizes.some(isPassedThrough)) return undefined;
    return `the size is ${bytes}, not ${[...new Set(sizes)].join(' or ')}`;
  }

  private async change(state: State, carryOut: () => Promise<void>): Promise<void> {
    this.states.set(++this.begun, state);
    this.states.delete(this.begun - STATES_KEPT);
    await carryOut();
    this.acknowledged = this.begun;
  }

  private allowed(since: number, block: number): number[] {
    const versions = this.statesSince(since).map((state) => state[block] ?? PAST_THE_END);
    const isExtended = versions.some((each, index) => each !== PAST_THE_END && versions[index - 1] === PAST_THE_END);
    return [...new Set(isExtended ? [...versions, HOLE] : versions)];
  }

  private statesSince(since: number): State[] {
    return Array.from({ length: this.begun - since + 1 }, (_, index) => this.state(since + index));
  }

  private state(change: number): State {
    const state = this.states.get(change);
    if (!state) throw new Error(`a read was held up for more than ${STATES_KEPT} changes`);
    return state;
  }

  private resized(blocks: number): number[] {
    const state = this.state(this.acknowledged);
    return Array.from({ length: blocks }, (_, block) => state[block] ?? HOLE);
  }

  private bytesOf(block: number, change: number): Buffer {
    return Buffer.alloc(BLOCK_BYTES, change === HOLE ? 0 : `<${this.tag} ${block} ${change}>`);
  }

  private describe(block: number, found: Buffer): string {
    if (found.length < BLOCK_BYTES) return nameOf(PAST_THE_END);
    const change = Number(/^<\d+ \d+ (\d+)>/.exec(found.toString('latin1'))?.[1] ?? HOLE);
    if (found.equals(this.bytesOf(block, change))) return nameOf(change);
    return `${JSON.stringify(found.toString('latin1', 0, 24))}...${JSON.stringify(found.toString('latin1', BLOCK_BYTES - 24))}`;
  }
}

function nameOf(change: number): string {
  if (change === HOLE) return 'zeros';
  return change === PAST_THE_END ? 'past the end' : `from change ${change}`;
}
