/** What cluster events are about, and the events that lead from one state of it to the next. Pure functions. */
import { type ClusterMap, type DataServer, endpointOf, slotsHeldBy } from '@weft/cluster';
import type { ClusterChange } from '@weft/events';

interface ServerFacts {
  readonly name: string;
  readonly storeId: string;
  readonly nfsAddress: string;
  readonly isDown: boolean;
  readonly drain: 'none' | 'started' | 'finished';
}

export interface Facts {
  readonly servers: readonly ServerFacts[];
  readonly primaries: readonly string[];
  readonly replicas?: number;
  /** The revision of the leader's key tells one election of a server from the next. */
  readonly leader?: { readonly nfsAddress: string; readonly revision: number };
  readonly health?: string;
  readonly metadataCopies?: number;
}

export const NO_FACTS: Facts = { servers: [], primaries: [] };

/** The facts after an observation, and what it has shown to have happened. */
export interface News {
  readonly facts: Facts;
  readonly changes: readonly ClusterChange[];
}

export function newsOfMap(known: Facts, map: ClusterMap): News {
  const servers = map.servers.map((server) => serverFacts(map, server));
  const changes = servers.flatMap((server) =>
    serverChanges(
      known.servers.find(({ name }) => name === server.name),
      server,
    ),
  );
  changes.push(...primaryChanges(known.primaries, map));
  for (const { name } of known.servers)
    if (!servers.some((server) => server.name === name)) changes.push({ type: 'server-left', server: name });
  if (map.copies !== (known.replicas ?? map.copies)) changes.push({ type: 'replicas-changed', replicas: map.copies });
  const primaries = map.placements.map(({ primary }) => primary);
  return { facts: { ...known, servers, primaries, replicas: map.copies }, changes };
}

export function newsOfLeader(known: Facts, leader: Facts['leader']): News {
  if (!leader || leader.revision === known.leader?.revision) return { facts: known, changes: [] };
  return { facts: { ...known, leader }, changes: [{ type: 'mds-elected', ...endpointOf(leader.nfsAddress) }] };
}

export interface Health {
  readonly health: string;
  readonly reason: string;
  readonly metadataCopies: number;
}

/** The reason alone changes with every slot that moves, and makes no event. */
export function newsOfHealth(known: Facts, { health, reason, metadataCopies }: Health): News {
  const changes: ClusterChange[] = [];
  if (metadataCopies !== (known.metadataCopies ?? 0)) changes.push({ type: 'metadata-copies-changed', metadataCopies });
  if (health !== known.health) changes.push({ type: 'health-changed', health, reason });
  return { facts: { ...known, health, metadataCopies }, changes };
}

function serverFacts(map: ClusterMap, { name, storeId, nfsAddress, downSinceMs, isDraining }: DataServer): ServerFacts {
  const drain = !isDraining ? 'none' : slotsHeldBy(map, name).length > 0 ? 'started' : 'finished';
  return { name, storeId, nfsAddress, isDown: downSinceMs !== 0, drain };
}

function serverChanges(before: ServerFacts | undefined, now: ServerFacts): ClusterChange[] {
  const { name: server, isDown, drain } = now;
  const { isDown: wasDown = false, drain: oldDrain = 'none' } = before ?? {};
  const changes: ClusterChange[] = [];
  if (before?.storeId !== now.storeId) changes.push({ type: 'server-joined', server, ...endpointOf(now.nfsAddress) });
  if (isDown !== wasDown) changes.push({ type: isDown ? 'server-down' : 'server-back', server });
  if (drain === oldDrain) return changes;
  if (drain === 'none') changes.push({ type: 'drain-cancelled', server });
  else if (drain === 'started' || oldDrain === 'none') changes.push({ type: 'drain-started', server });
  if (drain === 'finished') changes.push({ type: 'drain-finished', server });
  return changes;
}

/** A primary that failed is down or has a copy to mend. One that handed over is in sync, or has let the slot go. */
function primaryChanges(before: readonly string[], { servers, placements }: ClusterMap): ClusterChange[] {
  const down = new Set(servers.filter(({ downSinceMs }) => downSinceMs !== 0).map(({ name }) => name));
  const promotions = new Map<string, number>();
  let moved = 0;
  for (const [slot, { primary, pending }] of placements.entries()) {
    const former = before[slot] ?? primary;
    if (former === primary) continue;
    const hasFailed = down.has(former) || pending.some(({ name }) => name === former);
    if (hasFailed) promotions.set(primary, (promotions.get(primary) ?? 0) + 1);
    else moved++;
  }
  const changes = [...promotions].map(([server, slots]): ClusterChange => ({ type: 'server-promoted', server, slots }));
  return moved > 0 ? [...changes, { type: 'slots-moved', slots: moved }] : changes;
}
