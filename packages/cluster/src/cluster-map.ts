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
  readonly zone: string;
  readonly capacityBytes: number;
  readonly isDraining: boolean;
  readonly downSinceMs: number;
}

export interface MetadataServer {
  readonly nfsAddress: string;
  readonly grpcAddress: string;
  readonly peerAddress: string;
}

export interface PendingCopy {
  readonly name: string;
  readonly awaySinceMs: number;
  readonly isNew: boolean;
  readonly sinceEpoch: number;
}

export interface Placement {
  readonly primary: string;
  readonly replicas: string[];
  readonly pending: PendingCopy[];
  readonly targets: string[];
}

export interface ClusterMap {
  readonly epoch: number;
  readonly servers: DataServer[];
  readonly placements: Placement[];
  readonly copies: number;
  readonly copiesFlag: number;
  readonly handedOverAtMs: number;
  readonly restoredFromEpochs?: number[];
}

export const EMPTY_MAP: ClusterMap = {
  epoch: 0,
  servers: [],
  placements: [],
  copies: 1,
  copiesFlag: 0,
  handedOverAtMs: 0,
};

export const MAX_COPIES = 3;

export function serverNamed(map: ClusterMap, name: string): DataServer | undefined {
  return map.servers.find((server) => server.name === name);
}

export function slotsLedBy(map: ClusterMap, name: string): SlotId[] {
  return map.placements.flatMap(({ primary }, slot) => (primary === name ? [slot as SlotId] : []));
}

/** The slots of which the server has a copy of any kind. */
export function slotsHeldBy(map: ClusterMap, name: string): SlotId[] {
  return map.placements.flatMap((placement, slot) => (holders(placement).includes(name) ? [slot as SlotId] : []));
}

/** The copies that have every acknowledged write, the primary first. */
export function inSync({ primary, replicas }: Placement): string[] {
  return [primary, ...replicas];
}

export function holders(placement: Placement): string[] {
  return [...inSync(placement), ...placement.pending.map(({ name }) => name)];
}

export function isAway({ awaySinceMs }: PendingCopy): boolean {
  return awaySinceMs !== 0;
}

/** The copies, beside the primary's, that must have a write before it is acknowledged. */
export function followers({ replicas, pending }: Placement): string[] {
  return pending.length === 0
    ? replicas
    : [...replicas, ...pending.filter((copy) => !isAway(copy)).map(({ name }) => name)];
}

/** The names of the servers that lead any slot, each once. */
export function primaries(map: ClusterMap): string[] {
  return [...new Set(map.placements.map(({ primary }) => primary))];
}

/** Reads an address that a Weft service advertised. */
export function endpointOf(address: string): Endpoint {
  return defined(parseEndpoint(address, 0), `the port of ${address}`);
}
