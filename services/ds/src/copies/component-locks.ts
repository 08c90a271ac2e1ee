import type { FileId, SlotId } from '@weft/cluster';
import { ignore } from '@weft/runtime';

/** Part of one component, from `start` up to `end`. */
export interface Extent {
  readonly file: FileId;
  readonly slot: SlotId;
  readonly start: number;
  readonly end: number;
}

export function wholeComponent(file: FileId, slot: SlotId): Extent {
  return { file, slot, start: 0, end: Number.POSITIVE_INFINITY };
}

interface Holder extends Extent {
  readonly ended: Promise<void>;
}

/** Runs changes that overlap in the order in which they came, which is what keeps all copies in one order. */
export class ComponentLocks {
  private readonly files = new Map<FileId, Set<Holder>>();

  run<T>(extent: Extent, task: () => Promise<T>): Promise<T> {
    const { file, slot, start, end } = extent;
    const holders = this.files.get(file) ?? new Set();
    const earlier: Promise<void>[] = [];
    for (const other of holders)
      if (other.slot === slot && other.start < end && start < other.end) earlier.push(other.ended);

    const result = earlier.length === 0 ? task() : Promise.all(earlier).then(task);
    const ended = result.then(ignore, ignore).then(() => {
      holders.delete(holder);
      if (holders.size === 0) this.files.delete(file);
    });
    const holder = { file, slot, start, end, ended };
    this.files.set(file, holders.add(holder));
    return result;
  }

  /** Resolves when the tasks that are now running or waiting have ended: those of one slot, or all. */
  drained(slot?: SlotId): Promise<unknown> {
    const holders = [...this.files.values()].flatMap((each) => [...each]);
    return Promise.all(
      holders.filter((holder) => slot === undefined || holder.slot === slot).map(({ ended }) => ended),
    );
  }
}
