import { type ClusterMap, type DataServer, holders, type Placement } from '@weft/cluster';
import { planTargets } from './targets.ts';

export interface Policy {
  readonly slots: number;
  /** How many servers the first placement waits for. */
  readonly dataServers: number;
  /** How long a server may be down before its copies are made again elsewhere. */
  readonly repairAfterMs: number;
}

/** A change of the map that cannot be made. Its message says what to do. */
export class Refused extends Error {}

export function byName(a: { name: string }, b: { name: string }): number {
  return a.name.localeCompare(b.name, 'en', { numeric: true });
}

export function isLost({ downSinceMs }: DataServer, { repairAfterMs }: Policy, nowMs: number): boolean {
  return downSinceMs !== 0 && nowMs - downSinceMs >= repairAfterMs;
}

/** The servers that may be given copies. */
export function eligible(map: ClusterMap, policy: Policy, nowMs: number): DataServer[] {
  return map.servers.filter((server) => !server.isDraining && !isLost(server, policy, nowMs)).sort(byName);
}

/** Brings the targets up to date with the servers. The first time, the slots are empty, so every target is in sync at once. */
export function replanned(map: ClusterMap, policy: Policy, nowMs: number): ClusterMap {
  const servers = eligible(map, policy, nowMs);
  const candidates = servers.map(({ name, zone, capacityBytes }) => ({
    name,
    zone,
    weight: Math.max(capacityBytes, 1),
  }));
  if (map.placements.length === 0) {
    if (servers.length < policy.dataServers) return map;
    const rows = planTargets(Array(policy.slots).fill({ targets: [], held: [] }), candidates, map.copies);
    const placed = (targets: string[]): Placement => ({
      primary: targets[0] as string,
      replicas: targets.slice(1),
      pending: [],
      targets,
    });
    return { ...map, placements: rows.map(placed) };
  }
  if (servers.length === 0) return map;
  const now = map.placements.map((placement) => ({ targets: placement.targets, held: holders(placement) }));
  const rows = planTargets(now, candidates, map.copies);
  return {
    ...map,
    placements: map.placements.map((placement, slot) => ({ ...placement, targets: rows[slot] as string[] })),
  };
}
