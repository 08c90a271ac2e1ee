import type { Coordinator } from '@weft/coordinator';
import type { Publisher } from '@weft/events';
import { by, type Scrape } from '@weft/monitoring';
import { reportTraffic } from '@weft/nfs-server';
import { resolvesWithin } from '@weft/runtime';
import { CLIENT_STATES, stateOf } from './clients.ts';
import type { Services } from './services.ts';
import type { Replica } from './store/replica.ts';

const COORDINATOR_PATIENCE_MS = 1000;

export function reportRole(scrape: Scrape, role: string): void {
  scrape.choice('weft_mds_state', 'The role of a metadata server.', 'state', ['active', 'standby', 'syncing'], role);
}

/** It says nothing while the coordinator does not answer. */
export async function reportJournal(scrape: Scrape, coordinator: Coordinator, replica: Replica): Promise<void> {
  const asking = coordinator.journalBounds();
  if (!(await resolvesWithin(asking, COORDINATOR_PATIENCE_MS).catch(() => false))) return;
  const { last, trimmed } = await asking;
  scrape.gauge('weft_journal_entries', 'The entries that the journal keeps.', last - trimmed);
  scrape.gauge(
    'weft_journal_lag_entries',
    "The entries of the journal that are not yet in this server's own copy of the metadata.",
    Math.max(0, last - replica.applied),
  );
}

/** What only the active server has. Its counters start with the term. */
export function reportTerm(scrape: Scrape, services: Services): void {
  const { statistics, relay, store, registry, opens, locks, layouts, recalls, recovery, leaseSeconds } = services;
  statistics.report(scrape);
  reportTraffic(scrape, 'mds', relay.traffic);
  scrape.histogram(
    'weft_journal_append_duration_seconds',
    'How long an entry takes to be durable.',
    store.appendDurations,
  );

  const states = registry.confirmedClients.map((client) => stateOf(client, leaseSeconds));
  scrape.gauge(
    'weft_clients',
    'NFS clients that have a lease.',
    CLIENT_STATES.map((state) => [{ state }, states.filter((each) => each === state).length]),
  );
  scrape.gauge('weft_opens', 'Open files, once for each open owner.', opens.count);
  scrape.gauge('weft_locks', 'Lock owners that hold a lock, once for each file.', locks.table.ownerCount);
  scrape.gauge('weft_layouts', 'Layouts that clients hold.', layouts.count);
  scrape.gauge('weft_delegations', 'Delegations that clients hold.', services.delegations.count);
  scrape.counter(
    'weft_delegation_recalls_total',
    'Recalls of delegations, by how they ended.',
    by('outcome', services.delegationRecalls.outcomes),
  );
  scrape.gauge('weft_grace', 'Whether the server is waiting for clients to reclaim their state.', recovery.isInGrace);
  scrape.counter(
    'weft_layout_recalls_total',
    'Recalls of layouts, by how they ended.',
    by('outcome', recalls.outcomes),
  );
  scrape.counter(
    'weft_fences_total',
    'The times that rights were taken from a client without its help.',
    by('cause', {
      eviction: registry.evictions,
      lease: registry.expiries,
      recall: recalls.outcomes.revoked + services.delegationRecalls.outcomes.revoked,
    }),
  );
  reportOffloads(scrape, services);
  if (services.feed.publisher) reportFeed(scrape, services.feed.publisher);
}

function reportOffloads(scrape: Scrape, { offloads, layoutReports }: Services): void {
  scrape.gauge('weft_offloads', 'Copies that go on after their reply.', offloads.running.length);
  scrape.counter(
    'weft_offloads_ended_total',
    'COPY and WRITE_SAME requests, by how they ended.',
    by('outcome', offloads.outcomes),
  );
  scrape.counter(
    'weft_layout_errors_total',
    'Errors at data servers that clients have reported.',
    layoutReports.errors,
  );
  scrape.counter(
    'weft_layout_reported_bytes_total',
    'File data that clients say they have moved at data servers.',
    by('direction', layoutReports.bytes),
  );
}

function reportFeed(scrape: Scrape, { isConnected, waitingEntries, published }: Publisher): void {
  scrape.gauge('weft_feed_connected', 'Whether the feed of file changes reaches NATS.', isConnected);
  scrape.gauge(
    'weft_feed_backlog_entries',
    'The entries of the journal that the feed has yet to read.',
    waitingEntries,
  );
  scrape.counter('weft_feed_events_total', 'File events that NATS has taken.', published.events);
  scrape.counter('weft_feed_gaps_total', 'Those of them that told of changes which the feed lacks.', published.gaps);
}
