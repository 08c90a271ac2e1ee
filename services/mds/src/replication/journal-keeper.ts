import { type Coordinator, CoordinatorUnavailable, JournalTrimmed, type Term } from '@weft/coordinator';
import { failpoint, type ServiceHost, sleep, throttledWarning } from '@weft/runtime';
import type { JournalSizes } from '../store/journal-sizes.ts';
import type { Replica } from '../store/replica.ts';
import type { Peer, Roster } from './roster.ts';
import { trimPoint } from './trim-point.ts';

const ROUND_MS = 500;
/** The second failure comes after the ballast has been given up, which mends a disk that was merely full. */
const FAILURES_BEFORE_HANDOVER = 2;

export interface KeeperOptions {
  readonly coordinator: Coordinator;
  readonly term: Term;
  readonly replica: Replica;
  readonly roster: Roster;
  /** The caller adds the entries of this term. */
  readonly sizes: JournalSizes;
  readonly journalLimitBytes: number;
  /** The entries above `doneUpTo` are its backlog, and are kept as far as the limit allows. */
  readonly feed?: { readonly doneUpTo: number };
}

/** The leader's care for the copies: it trims what the replicas have, and resigns when its own is the one that fails. */
export class JournalKeeper {
  private trimmed = 0;
  /** The entries of earlier terms up to here are in `sizes`. */
  private measured = 0;
  private readonly lastInherited: number;
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    private readonly options: KeeperOptions,
    private readonly host: ServiceHost,
  ) {
    this.lastInherited = options.replica.applied;
    this.warn = throttledWarning(host.log);
  }

  async run(): Promise<void> {
    const { signal } = this.host;
    for (;;) {
      await sleep(ROUND_MS, signal);
      if (signal.aborted) return;
      await this.round().catch((error) => {
        if (!(error instanceof CoordinatorUnavailable || error instanceof JournalTrimmed)) throw error;
      });
    }
  }

  async round(): Promise<void> {
    const { term, replica, roster, sizes, journalLimitBytes, feed } = this.options;
    // Taken before the listing. A replica that the listing misses reports later, and then reads at least this far.
    const own = replica.applied;
    const peers = await roster.peers();
    if (this.shouldHandOver(peers)) {
      this.host.log.warn('cannot write the metadata to disk; handing over to a standby');
      return term.resign();
    }

    const overflow = sizes.overflow(journalLimitBytes);
    const point = Math.min(trimPoint(own, peers, overflow), Math.max(overflow, feed?.doneUpTo ?? own));
    if (point > this.trimmed) {
      if (point > trimPoint(own, peers, 0))
        this.warn({}, 'the journal has reached --journal-limit; a replica that lags will need a snapshot');
      failpoint('mds.trim.before');
      await term.trim(point);
      failpoint('mds.trim.after');
      this.trimmed = point;
      sizes.dropUpTo(point);
    }
    for (const peer of peers) if (!peer.addresses && peer.flushed < this.trimmed) await roster.forget(peer);
    await roster.report(own);
    await this.measureInheritance();
  }

  /** A standby that is ahead has shown that its disk takes what this one refuses or hangs on. */
  private shouldHandOver(peers: readonly Peer[]): boolean {
    const { failures, isStuck, applied } = this.options.replica;
    return (
      (failures >= FAILURES_BEFORE_HANDOVER || isStuck) &&
      peers.some(({ addresses, flushed }) => addresses && flushed > applied)
    );
  }

  /** What earlier terms left counts towards the limit too. */
  private async measureInheritance(): Promise<void> {
    const { coordinator, sizes } = this.options;
    if (this.measured >= this.lastInherited) return;
    this.measured = Math.max(this.measured, (await coordinator.journalBounds()).trimmed);
    for await (const { index, entry } of coordinator.readJournal(this.measured)) {
      if (index > this.lastInherited || this.host.signal.aborted) return;
      sizes.add(index, entry.length);
      this.measured = index;
    }
  }
}
