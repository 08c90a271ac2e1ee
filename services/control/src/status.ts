import {
  type ClusterMap,
  type DataServer,
  holders,
  inSync,
  type MetadataServer,
  type Placement,
  slotsLedBy,
} from '@weft/cluster';
import type { DescribeResponse, GetStatusResponseDraft } from '@weft/proto';
import { Sightings } from './map/advance.ts';
import { byName } from './map/plan.ts';

export interface MetadataObservation {
  readonly server: MetadataServer;
  readonly isPresent: boolean;
  /** Undefined when it did not answer. */
  readonly description: DescribeResponse | undefined;
}

/** What control could find out, at about one moment. */
export interface Observation {
  readonly clusterId: string;
  readonly map: ClusterMap;
  readonly awaitedDataServers: number;
  readonly presentDataServers: readonly Pick<DataServer, 'name'>[];
  readonly metadataServers: readonly MetadataObservation[];
}

type IsUp = (name: string) => boolean;

export type Status = ReturnType<typeof statusOf>;

export function activeOf({ metadataServers }: Observation): DescribeResponse | undefined {
  return metadataServers.find(({ description }) => description?.role === 'active')?.description;
}

export function statusOf(seen: Observation) {
  const { map } = seen;
  const active = activeOf(seen);
  const isUp: IsUp = (name) =>
    active ? Object.hasOwn(active.dataServers, name) : seen.presentDataServers.some((server) => server.name === name);
  const sightings = active && new Sightings(active, 0);
  const metadataServers = seen.metadataServers.map(({ server, isPresent, description }) => ({
    server,
    role: description?.role ?? (isPresent ? 'syncing' : 'down'),
    activity: description?.activity,
  }));
  const degradedSlots = map.placements.filter((placement) => inSync(placement).filter(isUp).length < map.copies).length;
  const movingSlots = map.placements.filter((placement) => !isAtTargets(placement)).length;
  const { health, reason } = healthOf(seen, { isServed: active !== undefined, degradedSlots, movingSlots }, isUp);
  const troubled = active?.activity?.troubledClients;
  const complaint = troubled ? `clients that report errors at data servers: ${troubled}` : '';
  return {
    clusterId: seen.clusterId,
    health,
    reason: [reason, complaint].filter(Boolean).join('; '),
    mapEpoch: map.epoch,
    metadataCopies: metadataServers.filter(({ role }) => role === 'active' || role === 'standby').length,
    copies: map.copies,
    degradedSlots,
    movingSlots,
    secondsLeft: Math.max(
      0,
      ...Object.values(active?.dataServers ?? {}).map((usage) => usage.synchronisationSecondsLeft),
    ),
    metadataServers,
    dataServers: map.servers.toSorted(byName).map((server) => ({
      server,
      state: stateOf(map, server, isUp),
      slots: slotsLedBy(map, server.name).length,
      copies: map.placements.filter((placement) => inSync(placement).includes(server.name)).length,
      copiesToMove: copiesToMove(map, server.name, sightings),
      usage: isUp(server.name) ? active?.dataServers[server.name] : undefined,
    })),
  } satisfies GetStatusResponseDraft;
}

function isAtTargets({ primary, replicas, pending, targets }: Placement): boolean {
  const hasEveryTarget = replicas.length === targets.length - 1 && replicas.every((name) => targets.includes(name));
  return primary === targets[0] && hasEveryTarget && pending.length === 0;
}

function stateOf(map: ClusterMap, { name, isDraining }: DataServer, isUp: IsUp): string {
  if (isDraining && !map.placements.some((placement) => holders(placement).includes(name))) return 'drained';
  if (!isUp(name)) return 'down';
  return isDraining ? 'draining' : 'up';
}

/** A slot that the server is to give up counts by how much of it its targets still lack. */
function copiesToMove(map: ClusterMap, name: string, sightings: Sightings | undefined): number {
  return map.placements.reduce((sum, placement, slot) => {
    const { primary, pending, targets } = placement;
    if (targets.includes(name) || !holders(placement).includes(name)) return sum;
    const progressOf = (target: string): number => {
      const copy = pending.find((each) => each.name === target);
      return inSync(placement).includes(target)
        ? 1
        : ((copy && sightings?.synchronisation(primary, slot, copy)?.progress) ?? 0);
    };
    return sum + 1 - Math.min(...targets.map(progressOf));
  }, 0);
}

function healthOf(
  { map, awaitedDataServers }: Observation,
  { isServed, degradedSlots, movingSlots }: { isServed: boolean; degradedSlots: number; movingSlots: number },
  isUp: IsUp,
): { health: string; reason: string } {
  const slots = map.placements.length;
  if (slots === 0)
    return { health: 'unavailable', reason: `${map.servers.length} of ${awaitedDataServers} data servers have joined` };
  if (!isServed) return { health: 'unavailable', reason: 'no metadata server is active' };

  const listed = (names: string[]): string =>
    [...new Set(names)].sort((a, b) => byName({ name: a }, { name: b })).join(', ');
  const lost = map.placements.filter((placement) => !inSync(placement).some(isUp));
  if (lost.length > 0) {
    return {
      health: 'unavailable',
      reason: `${lost.length} of ${slots} slots have no current copy that is up; they wait for ${listed(lost.flatMap(inSync))}`,
    };
  }
  if (degradedSlots > 0) {
    const down = listed(map.placements.flatMap(holders).filter((name) => !isUp(name)));
    return {
      health: 'degraded',
      reason: `${degradedSlots} of ${slots} slots have fewer than ${map.copies} copies${down && `; down: ${down}`}`,
    };
  }
  return movingSlots > 0
    ? { health: 'rebalancing', reason: `${movingSlots} of ${slots} slots are moving` }
    : { health: 'ok', reason: '' };
}
