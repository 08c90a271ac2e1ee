/** Decides the cluster map. These are pure functions: the caller stores what they return. */
import { type ClusterMap, type DataServer, type Placement, serverNamed, slotsLedBy } from '@weft/cluster';

export class JoinRefused extends Error {}

/** Deals the slots out in turn, so that shares are even and a sequential reader meets every server. */
export function firstPlacements(names: readonly string[], slots: number): Placement[] {
  const order = names.toSorted((a, b) => a.localeCompare(b, 'en', { numeric: true }));
  return Array.from({ length: slots }, (_, slot) => ({ primary: order[slot % order.length] as string, replicas: [] }));
}

export interface Plan {
  readonly slots: number;
  /** How many servers the first placement waits for. */
  readonly dataServers: number;
}

/** The map once `server` has joined. It is `map` itself when nothing changes. */
export function withServer(map: ClusterMap, server: DataServer, plan: Plan): ClusterMap {
  const known = serverNamed(map, server.name);
  // An emptied disk must never pass for the one that holds the data: every file on it would read as zeros.
  if (known && known.storeId !== server.storeId && slotsLedBy(map, server.name).length > 0) {
    throw new JoinRefused(
      `the data of ${server.name} is in another folder than this one; start it on its own --data folder, or give a new server another --name`,
    );
  }
  const isUnchanged =
    known?.storeId === server.storeId &&
    known.nfsAddress === server.nfsAddress &&
    known.peerAddress === server.peerAddress;
  const servers = known ? map.servers.map((other) => (other === known ? server : other)) : [...map.servers, server];
  const isTimeToPlace = map.placements.length === 0 && servers.length >= plan.dataServers;
  if (isUnchanged && !isTimeToPlace) return map;
  const names = servers.map(({ name }) => name);
  return {
    epoch: map.epoch + 1,
    servers,
    placements: isTimeToPlace ? firstPlacements(names, plan.slots) : map.placements,
  };
}
