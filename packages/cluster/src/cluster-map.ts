/** The shapes of cluster.proto, whose comments apply here too, and the questions that services ask of a map. */
import { defined, type Endpoint, parseEndpoint } from '@weft/runtime';
import type { SlotId } from './ids.ts';
import type { Geometry } from './striping.ts';

export interface Cluster extends Geometry {
  readonly id: string;
  readonly handleKey: string;
}

export interface DataServer {
  readonly name: string;
  readonly storeId: string;
  readonly nfsAddress: string;
  readonly peerAddress: string;
}

export interface MetadataServer {
  readonly nfsAddress: string;
  readonly grpcAddress: string;
}

export interface Placement {
  readonly primary: string;
  readonly replicas: string[];
}

export interface ClusterMap {
  readonly epoch: number;
  readonly servers: DataServer[];
  readonly placements: Placement[];
}

export const EMPTY_MAP: ClusterMap = { epoch: 0, servers: [], placements: [] };

export function serverNamed(map: ClusterMap, name: string): DataServer | undefined {
  return map.servers.find((server) => server.name === name);
}

export function slotsLedBy(map: ClusterMap, name: string): SlotId[] {
  return map.placements.flatMap(({ primary }, slot) => (primary === name ? [slot as SlotId] : []));
}

export function primaryOf(map: ClusterMap, slot: SlotId): string {
  return defined(map.placements[slot], 'the placement of a slot').primary;
}

/** The names of the servers that lead any slot, each once. */
export function primaries(map: ClusterMap): string[] {
  return [...new Set(map.placements.map(({ primary }) => primary))];
}

/** Reads an address that a Weft service advertised. */
export function endpointOf(address: string): Endpoint {
  return defined(parseEndpoint(address, 0), `the port of ${address}`);
}
