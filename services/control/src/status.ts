import { type ClusterMap, type DataServer, type MetadataServer, slotsLedBy } from '@weft/cluster';
import type { DescribeResponse, GetStatusResponseDraft } from '@weft/proto';

/** What control could find out, at about one moment. */
export interface Observation {
  readonly clusterId: string;
  readonly map: ClusterMap;
  readonly awaitedDataServers: number;
  readonly presentDataServers: readonly DataServer[];
  readonly presentMetadataServers: readonly MetadataServer[];
  readonly leader: MetadataServer | undefined;
  /** Undefined when the leader does not serve. */
  readonly description: DescribeResponse | undefined;
}

export function statusOf(seen: Observation): GetStatusResponseDraft {
  const { map, leader, description } = seen;
  const isUp = (name: string): boolean =>
    description
      ? Object.hasOwn(description.dataServers, name)
      : seen.presentDataServers.some((server) => server.name === name);

  const others = seen.presentMetadataServers.filter(({ grpcAddress }) => grpcAddress !== leader?.grpcAddress);
  const leaderIsPresent = others.length < seen.presentMetadataServers.length;
  const leaderRole = description ? 'active' : leaderIsPresent ? 'syncing' : 'down';
  return {
    clusterId: seen.clusterId,
    ...healthOf(seen, isUp),
    mapEpoch: map.epoch,
    metadataCopies: description ? 1 : 0,
    metadataServers: [
      ...(leader ? [{ server: leader, role: leaderRole, activity: description?.activity }] : []),
      ...others.map((server) => ({ server, role: 'syncing' })),
    ],
    dataServers: map.servers
      .toSorted((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
      .map((server) => ({
        server,
        state: isUp(server.name) ? 'up' : 'down',
        slots: slotsLedBy(map, server.name).length,
        usage: isUp(server.name) ? description?.dataServers[server.name] : undefined,
      })),
  };
}

function healthOf(seen: Observation, isUp: (name: string) => boolean): { health: string; reason: string } {
  const { map } = seen;
  if (map.placements.length === 0) {
    return {
      health: 'unavailable',
      reason: `${map.servers.length} of ${seen.awaitedDataServers} data servers have joined`,
    };
  }
  if (!seen.description) return { health: 'unavailable', reason: 'no metadata server is active' };
  const names = map.servers.map(({ name }) => name);
  const holdsSlots = (name: string): boolean => slotsLedBy(map, name).length > 0;
  const lost = names.filter((name) => holdsSlots(name) && !isUp(name));
  if (lost.length > 0)
    return { health: 'unavailable', reason: `the only copy of some data is down: ${lost.join(', ')}` };
  const idle = names.filter((name) => !holdsSlots(name) && isUp(name));
  if (idle.length > 0) return { health: 'rebalancing', reason: `no slots are placed on ${idle.join(', ')}` };
  return { health: 'ok', reason: '' };
}
