import type { Labels, Scrape } from '@weft/monitoring';
import type { Overview } from './overview.ts';

const HEALTHS = ['ok', 'rebalancing', 'degraded', 'unavailable'];
const DATA_SERVER_STATES = ['up', 'draining', 'drained', 'down'];

/** The whole cluster, as `weft status` has it. Every control replica reports the same, so queries take `max`. */
export function reportCluster(scrape: Scrape, { status, map, moves }: Overview): void {
  scrape.choice('weft_cluster_health', "The cluster's health.", 'health', HEALTHS, status.health);
  scrape.gauge('weft_map_epoch', 'Rises with every change of the cluster map.', status.mapEpoch);
  scrape.gauge('weft_metadata_copies', 'Metadata servers that are active or standing by.', status.metadataCopies);
  scrape.gauge('weft_data_copies_wanted', 'The copies that each slot should have.', status.copies);
  scrape.gauge('weft_slots', 'The slots that are placed.', map.placements.length);
  scrape.gauge(
    'weft_slots_degraded',
    'Slots with too few current copies on servers that are up.',
    status.degradedSlots,
  );
  scrape.gauge('weft_slots_moving', 'Slots that are not yet where they should be.', status.movingSlots);
  scrape.gauge(
    'weft_sync_remaining_copies',
    'Copies that repairs and moves have yet to make. One under way counts in part.',
    moves.reduce((sum, { progress = 0 }) => sum + 1 - progress, 0),
  );
  scrape.gauge('weft_sync_remaining_seconds', 'An estimate for the copying under way, or 0.', status.secondsLeft);

  const servers = status.dataServers.map((each) => ({ ...each, labels: { data_server: each.server.name } }));
  scrape.gauge(
    'weft_data_server_state',
    'The state of each data server of the map.',
    servers.flatMap(({ labels, state: current }) =>
      DATA_SERVER_STATES.map((state): [Labels, boolean] => [{ ...labels, state }, state === current]),
    ),
  );
  scrape.gauge(
    'weft_data_server_slots',
    'The slots that it leads.',
    servers.map(({ labels, slots }) => [labels, slots]),
  );
  scrape.gauge(
    'weft_data_server_copies',
    'Its current copies.',
    servers.map(({ labels, copies }) => [labels, copies]),
  );
}
