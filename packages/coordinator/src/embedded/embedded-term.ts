import { deferred } from '@weft/runtime';
import { Deposed, type Term } from '../coordinator.ts';
import { checkAppend, checkRepeat, nextTrimStep } from '../rules.ts';
import type { Store } from './store.ts';

/** Every rival lives in this process, so a term needs no lease: it is held until it is ended. */
export class EmbeddedTerm implements Term {
  private readonly end = deferred();
  private isOver = false;
  readonly ended = this.end.promise;

  constructor(
    private readonly store: Store,
    readonly epoch: number,
    private readonly vacate: () => void,
  ) {}

  isHeld(): boolean {
    return !this.isOver;
  }

  async append(index: number, entry: Buffer): Promise<void> {
    checkAppend(index, entry);
    await this.guarded(async () => {
      const { last } = this.store.bounds;
      if (index === last + 1) await this.store.append(entry);
      else checkRepeat(index, entry, last, this.store.journalEntry(index));
    });
  }

  async trim(index: number): Promise<void> {
    do {
      await this.guarded(async () => {
        const step = nextTrimStep(index, this.store.bounds);
        if (step !== undefined) await this.store.trim(step);
      });
    } while (this.store.bounds.trimmed < index);
  }

  async resign(): Promise<void> {
    if (this.isOver) return;
    this.isOver = true;
    this.vacate();
    this.end.resolve();
  }

  /** An election queues on the store like a write, so no write of this term can land in the next. */
  private guarded(write: () => Promise<void>): Promise<void> {
    this.checkHeld();
    return this.store.exclusively(() => {
      this.checkHeld();
      return write();
    });
  }

  private checkHeld(): void {
    if (this.isOver) throw new Deposed(`term ${this.epoch} is over`);
  }
}
