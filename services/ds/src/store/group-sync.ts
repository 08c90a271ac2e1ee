import { failpoint } from '@weft/runtime';

/** Shares one flush among all who wait for it. A flush counts only for the changes made before it began. */
export class GroupSync {
  private changes = 0;
  private flushedChanges = 0;
  private running: Promise<void> | undefined;

  constructor(private readonly flush: () => Promise<void>) {}

  get isClean(): boolean {
    return this.flushedChanges === this.changes;
  }

  /** To be called after the change has been made. */
  changed(): void {
    this.changes++;
  }

  /** Resolves when every change so far is durable. */
  async sync(): Promise<void> {
    const target = this.changes;
    while (this.flushedChanges < target) {
      this.running ??= this.run();
      await this.running;
    }
  }

  /** A failure is final. The kernel reports a lost write once, and a second flush would claim success. */
  private async run(): Promise<void> {
    const covered = this.changes;
    failpoint('ds.flush.before');
    await this.flush();
    failpoint('ds.flush.after');
    this.flushedChanges = covered;
    this.running = undefined;
  }
}
