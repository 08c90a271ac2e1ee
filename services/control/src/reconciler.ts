import { type ClusterKey, GrpcConnection, grpcCause } from '@weft/proto';
import { type ServiceHost, sleep } from '@weft/runtime';
import { advanced, Sightings } from './map/advance.ts';
import type { MapKeeper } from './map-keeper.ts';
import type { Members } from './members.ts';
import { describe } from './metadata-client.ts';
import type { Throughput } from './throughput.ts';

const STEP_MS = 500;
/** A connection's token is good for a minute. */
const STEPS_A_CONNECTION = 40;

/**
 * Promotes, repairs and moves. It goes by what the active metadata server hears, because that is where data servers
 * have their leases: one that only control cannot see is still serving.
 */
export async function reconcile(
  maps: MapKeeper,
  members: Members,
  key: ClusterKey,
  throughput: Throughput,
  { log, signal }: ServiceHost,
): Promise<void> {
  while (!signal.aborted) {
    const address = members.activeMds;
    const follow = async (connection: GrpcConnection): Promise<void> => {
      for (let step = 0; step < STEPS_A_CONNECTION && members.activeMds === address && !signal.aborted; step++) {
        const { epoch } = await maps.read();
        const description = await describe(connection);
        // What was heard says nothing of a map that has changed since.
        if (description.role === 'active') {
          throughput.record(description, performance.now());
          await maps.update((map, nowMs) =>
            map.epoch === epoch ? advanced(map, new Sightings(description, nowMs), maps.policy) : map,
          );
        }
        await sleep(STEP_MS, signal);
      }
    };
    try {
      if (address !== '') await GrpcConnection.with(address, key, follow);
      else await sleep(STEP_MS, signal);
    } catch (error) {
      log.debug({ cause: grpcCause(error) }, 'cannot look after the map just now');
      await sleep(STEP_MS, signal);
    }
  }
}
