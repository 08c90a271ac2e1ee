import { notReady, type Readiness, ready } from '@weft/monitoring';
import { errorMessage, resolvesWithin } from '@weft/runtime';
import type { MapKeeper } from './map-keeper.ts';

/** Less than the second that Kubernetes gives a probe by default. */
const PATIENCE_MS = 800;

/** Control can answer whenever it can read the map. The health of the cluster has no part in it. */
export async function readinessOf(maps: MapKeeper): Promise<Readiness> {
  try {
    return (await resolvesWithin(maps.read(), PATIENCE_MS)) ? ready('it can answer') : notReady('etcd does not answer');
  } catch (error) {
    return notReady(errorMessage(error));
  }
}
