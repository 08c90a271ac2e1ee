import { type ClusterMap, type InventorySource, inSync, mapRecord, type Placement, serverNamed } from '@weft/cluster';
import { errorMessage, SetupError } from '@weft/runtime';

/** How a restore gets at the data servers. */
export interface Reach {
  /** Places to try, beside those that the maps name. */
  readonly places: readonly string[];
  /** Where the map's server should be. */
  placeOf(server: ClusterMap['servers'][number]): string;
  open(place: string): Promise<InventorySource>;
}

export interface Roll {
  /** The newest that anybody has seen. */
  readonly map: ClusterMap;
  /** The servers that answered with the folder that this map knows them by. */
  readonly sources: ReadonlyMap<string, InventorySource>;
}

/**
 * Finds the newest map. Only a current copy is ever promoted, and each server keeps the maps that it is given. So when
 * all who have a current copy by some map have answered, and none has a newer map, no write was made under one.
 */
export async function callRoll(
  clusterId: string,
  known: ClusterMap,
  reach: Reach,
  without: readonly string[],
): Promise<Roll> {
  let map = known;
  const byStore = new Map<string, InventorySource>();
  const failures = new Map<string, string>();
  const tried = new Set<string>();
  const ask = async (place: string): Promise<void> => {
    const source = await reach.open(place);
    const answer = await source.identify();
    if (answer.clusterId !== clusterId) throw new Error('it is not a server of this cluster');
    if (answer.isServing)
      throw new StillRunning(`${answer.name} is serving clients; stop every control and mds of the cluster first`);
    const seen = mapRecord.decode(Buffer.from(answer.map));
    if (seen.epoch > map.epoch) map = seen;
    byStore.set(answer.storeId, source);
  };
  for (;;) {
    const places = [...new Set([...reach.places, ...map.servers.map(reach.placeOf)])].filter(
      (place) => !tried.has(place),
    );
    if (places.length === 0) break;
    for (const place of places) tried.add(place);
    await Promise.all(
      places.map((place) =>
        ask(place).catch((error) => {
          if (error instanceof StillRunning) throw error;
          failures.set(place, errorMessage(error));
        }),
      ),
    );
  }

  const unknown = without.find((name) => !serverNamed(map, name));
  if (unknown !== undefined) throw new SetupError(`no data server is named ${unknown}; check --without`);
  if (map.placements.length === 0)
    throw new SetupError('no data server that has held data answered; name one with --ds');
  const holders = new Set(map.placements.flatMap(inSync));
  const absent = map.servers.filter(
    ({ name, storeId }) => holders.has(name) && !byStore.has(storeId) && !without.includes(name),
  );
  if (absent.length > 0) {
    const listed = absent.map((server) => {
      const place = reach.placeOf(server);
      return `${server.name} (${place}: ${failures.get(place) ?? 'another folder is there'})`;
    });
    throw new SetupError(
      `cannot ask ${listed.join(', ')}; start each, give new addresses with --ds, or name one that is gone for good with --without`,
    );
  }
  const sources = map.servers.flatMap(({ name, storeId }) => {
    const source = byStore.get(storeId);
    return source ? [[name, source] as const] : [];
  });
  return { map, sources: new Map(sources) };
}

class StillRunning extends SetupError {}

/** The map to go on with. A server that did not answer stays current only where nobody else is. */
export function restoredMap({ map, sources }: Roll, epoch: number, nowMs: number): ClusterMap {
  const restored = (placement: Placement): Placement => {
    const answered = inSync(placement).filter((name) => sources.has(name));
    const [primary = '', ...replicas] = answered.length > 0 ? answered : inSync(placement);
    const dropped = inSync(placement).filter((name) => name !== primary && !replicas.includes(name));
    const pending = [...placement.pending, ...dropped.map((name) => ({ name, isNew: true }))];
    return {
      ...placement,
      primary,
      replicas,
      pending: pending.map((copy) => ({ ...copy, awaySinceMs: nowMs, sinceEpoch: 0 })),
    };
  };
  return {
    ...map,
    epoch,
    restoredFromEpochs: [...(map.restoredFromEpochs ?? []), map.epoch],
    servers: map.servers.map((server) => ({ ...server, downSinceMs: 0 })),
    placements: map.placements.map(restored),
  };
}
