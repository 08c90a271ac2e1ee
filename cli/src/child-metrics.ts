/** `weft up` shows its data servers' metrics with its own, so that one target covers the cluster. */
import type { ChildProcess } from 'node:child_process';
import { type Family, type Monitor, reportReadiness, Scrape } from '@weft/monitoring';
import { type Deferred, deferred, ignore, resolvesWithin } from '@weft/runtime';

const REQUEST = 'metrics';
const PATIENCE_MS = 2000;

interface Answer {
  readonly families?: readonly Family[];
}

export function answerParent(monitor: Monitor): void {
  process.on('message', (message) => {
    if (message !== REQUEST) return;
    monitor.collect().then((families) => process.send?.({ families } satisfies Answer, ignore), ignore);
  });
}

/** The metrics of one data server, across its restarts. */
export class ChildMetrics {
  private child: ChildProcess | undefined;
  /** A child that is frozen is asked once, and not again until it has answered. */
  private asked: Deferred<readonly Family[]> | undefined;

  constructor(private readonly name: string) {}

  follow(child: ChildProcess): void {
    this.child = child;
    this.asked = undefined;
    child.on('message', ({ families }: Answer) => {
      if (!families) return;
      this.asked?.resolve(families);
      this.asked = undefined;
    });
  }

  async collect(): Promise<readonly Family[]> {
    if (this.child?.connected) {
      if (!this.asked) this.child.send(REQUEST, ignore);
      this.asked ??= deferred();
      const { promise } = this.asked;
      if (await resolvesWithin(promise, PATIENCE_MS)) return promise;
    }
    const scrape = new Scrape({ role: 'ds', server: this.name });
    reportReadiness(scrape, false);
    return scrape.families;
  }
}
