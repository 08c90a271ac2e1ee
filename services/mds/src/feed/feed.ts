import type { Cluster } from '@weft/cluster';
import { type Coordinator, CoordinatorUnavailable } from '@weft/coordinator';
import { type Backlog, followNatsUrls, forgetProgress, Publisher } from '@weft/events';
import { type ServiceHost, sleep } from '@weft/runtime';
import { decodeEvents } from '../store/batch.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { happeningsOf } from './happenings.ts';
import { Witness } from './witness.ts';

const RETRY_MS = 500;

export interface FeedOptions {
  readonly coordinator: Coordinator;
  readonly cluster: Cluster;
  readonly store: MetadataStore;
}

/**
 * The feed of file changes, for one term. Its backlog is the journal, read back from the coordinator, so it cannot tell
 * of a change that is not durable, and the next term can go on from wherever this one stops.
 */
export class Feed {
  /** Undefined while there is no feed. Until that is known, the last term's feed is taken to go on. */
  private reader: { readonly doneUpTo: number } | undefined = { doneUpTo: 0 };

  constructor(
    private readonly options: FeedOptions,
    private readonly host: ServiceHost,
  ) {
    options.store.witness = new Witness(options.store);
  }

  /** The last journal entry that it no longer needs. */
  get doneUpTo(): number {
    return this.reader?.doneUpTo ?? Number.POSITIVE_INFINITY;
  }

  /** Undefined while there is no feed. */
  get publisher(): Publisher | undefined {
    return this.reader instanceof Publisher ? this.reader : undefined;
  }

  run(): Promise<void> {
    return followNatsUrls(this.options.coordinator, this.host.signal, (urls, signal) =>
      urls.length > 0 ? this.publish(urls, signal) : this.turnOff(signal),
    );
  }

  private async publish(urls: readonly string[], signal: AbortSignal): Promise<void> {
    const { coordinator, cluster, store } = this.options;
    if (!store.witness) {
      store.witness = new Witness(store);
      // The feed begins after the last entry that may lack paths.
      await store.durable();
    }
    const backlog = journalAsBacklog(coordinator, store);
    const publisher = new Publisher(
      { coordinator, clusterId: cluster.id, kind: 'files', urls, backlog, startAfter: store.durableIndex },
      { ...this.host, signal },
    );
    this.reader = publisher;
    await publisher.run();
  }

  /** The progress goes first, so that no later term takes entries without paths for its backlog. */
  private async turnOff(signal: AbortSignal): Promise<void> {
    const { coordinator, store } = this.options;
    while (this.reader && !signal.aborted) {
      try {
        if (await forgetProgress(coordinator, 'files')) this.host.log.info('file events are turned off');
        store.witness = this.reader = undefined;
      } catch (error) {
        if (!(error instanceof CoordinatorUnavailable)) throw error;
        await sleep(RETRY_MS, signal);
      }
    }
  }
}

function journalAsBacklog(coordinator: Coordinator, store: MetadataStore): Backlog {
  return {
    get latest() {
      return store.durableIndex;
    },
    bounds: () => coordinator.journalBounds(),
    async *read(after) {
      for await (const { index, entry } of coordinator.readJournal(after))
        yield { index, happenings: decodeEvents(entry).flatMap(happeningsOf) };
    },
  };
}
