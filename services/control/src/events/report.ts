import { randomUUID } from 'node:crypto';
import { MAP_KEY, metadataServerRecord } from '@weft/cluster';
import { type Coordinator, LEADER_KEY } from '@weft/coordinator';
import { followNatsUrls, forEachListing, Publisher } from '@weft/events';
import { allDone, errorMessage, type ServiceHost, sleep, throttledWarning } from '@weft/runtime';
import type { MapKeeper } from '../map-keeper.ts';
import { type Facts, type Health, type News, newsOfHealth, newsOfLeader, newsOfMap } from './facts.ts';
import { Outbox } from './outbox.ts';

const REPORTERS = 'events/reporters/';
const LOOK_MS = 1000;

export interface ReportOptions {
  readonly coordinator: Coordinator;
  readonly clusterId: string;
  readonly maps: MapKeeper;
  status(): Promise<Health>;
}

/**
 * Publishes cluster events whenever the cluster has a NATS. Only the replica that has run longest does, because two
 * that disagree on the health would take turns to contradict each other. An overlap while it changes does no harm.
 */
export function reportClusterEvents(options: ReportOptions, { log, signal }: ServiceHost): Promise<void> {
  const { coordinator } = options;
  return followNatsUrls(coordinator, signal, async (urls, configured) => {
    if (urls.length === 0) return;
    const ownKey = REPORTERS + randomUUID();
    coordinator.announce(ownKey, Buffer.alloc(0), configured);
    await forEachListing(coordinator, REPORTERS, configured, async (reporters, current) => {
      const [oldest] = reporters.toSorted((a, b) => a.revision - b.revision);
      if (oldest?.key === ownKey) await report(options, urls, { log, signal: current });
    });
  });
}

async function report(options: ReportOptions, urls: readonly string[], host: ServiceHost): Promise<void> {
  const { coordinator, clusterId, maps } = options;
  const outbox = new Outbox(coordinator);
  const publisher = new Publisher(
    { coordinator, clusterId, kind: 'cluster', urls, backlog: outbox, startAfter: 0 },
    host,
  );
  const warn = throttledWarning(host.log);

  async function keepLooking(observe: (known: Facts) => Promise<News>, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await outbox
        .add(observe, publisher.doneUpTo)
        .catch(
          (error) => signal.aborted || warn({ cause: errorMessage(error) }, 'cannot record cluster events just now'),
        );
      await sleep(LOOK_MS, signal);
    }
  }
  // A change of the key cuts the sleep short, so that a state which lasts a moment is seen too.
  const watching = (key: string, observe: (known: Facts) => Promise<News>): Promise<void> =>
    forEachListing(coordinator, key, host.signal, (_, unchanged) => keepLooking(observe, unchanged));

  await allDone([
    publisher.run(),
    watching(MAP_KEY, async (known) => newsOfMap(known, await maps.read())),
    watching(LEADER_KEY, async (known) => newsOfLeader(known, await leaderIn(coordinator))),
    keepLooking(async (known) => newsOfHealth(known, await options.status()), host.signal),
  ]);
}

async function leaderIn(coordinator: Coordinator): Promise<Facts['leader']> {
  const entry = await coordinator.get(LEADER_KEY);
  return entry && { nfsAddress: metadataServerRecord.decode(entry.value).nfsAddress, revision: entry.revision };
}
