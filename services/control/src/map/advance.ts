/**
 * Takes the map one step towards its targets, by what the active metadata server has heard. Pure functions.
 *
 * Safety does not depend on who is believed to be up. Only a copy that is in sync becomes a primary, the last such copy
 * is never dropped, and a copy comes to be in sync only on its primary's word for this very synchronisation.
 */
import {
  type ClusterMap,
  type DataServer,
  holders,
  inSync,
  isAway,
  type PendingCopy,
  type Placement,
  slotsHeldBy,
} from '@weft/cluster';
import type { DataServerUsage, DescribeResponse } from '@weft/proto';
import { isLost, type Policy, replanned } from './plan.ts';

/** Longer than a data server's lease, so that its slots can be led elsewhere at once. */
export const DOWN_AFTER_MS = 3000;
const SURELY_UP_MS = 1500;
/** Every change of primaries makes clients fetch their layouts again, so while copying goes on they are batched. */
const HANDOVER_INTERVAL_MS = 20_000;
/** A server with less room than this is given no new copy. */
const LEAST_FREE_BYTES = 4 * 1024 * 1024;
/** A copy that was dropped is not tried again sooner. */
const LEAST_AWAY_MS = 1000;

/** What is known of the data servers at one moment. */
export class Sightings {
  constructor(
    private readonly description: Pick<DescribeResponse, 'dataServers' | 'silentMs'>,
    readonly nowMs: number,
  ) {}

  isUp(name: string): boolean {
    const { silentMs } = this.description;
    return Object.hasOwn(silentMs, name) && (silentMs[name] as number) < DOWN_AFTER_MS;
  }

  /** Servers that fail together are not declared down at the same moment. One of those must not outlive the other on paper. */
  isSurelyUp(name: string): boolean {
    return this.isUp(name) && (this.description.silentMs[name] as number) < SURELY_UP_MS;
  }

  usage(name: string): DataServerUsage | undefined {
    const { dataServers } = this.description;
    return Object.hasOwn(dataServers, name) && this.isUp(name) ? dataServers[name] : undefined;
  }

  canFollow(primary: string, name: string): boolean {
    return this.isUp(name) && !this.usage(primary)?.unreachable.includes(name);
  }

  canStartCopy(primary: string, name: string): boolean {
    return (
      this.usage(primary) !== undefined &&
      this.canFollow(primary, name) &&
      Number(this.usage(name)?.freeBytes ?? 0) >= LEAST_FREE_BYTES
    );
  }

  synchronisation(
    primary: string,
    slot: number,
    { name, sinceEpoch }: PendingCopy,
  ): DataServerUsage['synchronisations'][number] | undefined {
    return this.usage(primary)?.synchronisations.find(
      (each) => each.slot === slot && each.name === name && each.sinceEpoch === sinceEpoch,
    );
  }
}

export function advanced(before: ClusterMap, seen: Sightings, policy: Policy): ClusterMap {
  const { nowMs } = seen;
  const isForgotten = (server: DataServer): boolean =>
    server.isDraining && isLost(server, policy, nowMs) && slotsHeldBy(before, server.name).length === 0;
  const servers = before.servers
    .map((server) => ({ ...server, downSinceMs: downSince(server, seen) }))
    .filter((server) => !isForgotten(server));
  const map = replanned({ ...before, servers }, policy, nowMs);

  const mended = map.placements.map((placement, slot) =>
    withoutFailures(withFinishedCopies(placement, slot, seen), slot, seen),
  );
  const copying = mended.map((placement) => withNewCopies(placement, seen, map.epoch + 1));
  const isCopying = copying.some(({ pending }) => pending.some((copy) => !isAway(copy)));
  const mayHandOver = !isCopying || Math.abs(nowMs - map.handedOverAtMs) >= HANDOVER_INTERVAL_MS;
  const led = mayHandOver ? copying.map((placement) => handedOver(placement, seen)) : copying;
  const hasHandedOver = led.some((placement, slot) => placement !== copying[slot]);
  return {
    ...map,
    placements: led.map((placement) => withoutSurplus(placement, map.copies, seen)),
    handedOverAtMs: hasHandedOver ? nowMs : map.handedOverAtMs,
  };
}

/** A new metadata server counts every silence from its own start, so only attaching ends a server's time down. */
function downSince({ name, downSinceMs }: DataServer, seen: Sightings): number {
  if (seen.usage(name)) return 0;
  return downSinceMs || (seen.isUp(name) ? 0 : seen.nowMs);
}

function withFinishedCopies(placement: Placement, slot: number, seen: Sightings): Placement {
  const { primary, replicas, pending } = placement;
  const finished = pending.filter((copy) => !isAway(copy) && seen.synchronisation(primary, slot, copy)?.progress === 1);
  return {
    ...placement,
    replicas: [...replicas, ...finished.map(({ name }) => name)],
    pending: pending.filter((copy) => !finished.includes(copy)),
  };
}

/** With no copy in sync that is up, nothing changes, and the slot waits for one to return. */
function withoutFailures(placement: Placement, slot: number, seen: Sightings): Placement {
  const copies = inSync(placement);
  const primary = copies.find((name) => seen.isUp(name));
  if (primary === undefined || !seen.isSurelyUp(primary)) return placement;
  const others = copies.filter((name) => name !== primary);
  const replicas = others.filter((name) => seen.canFollow(primary, name));
  const dropped = others.filter((name) => !replicas.includes(name));
  const keepsUp = (copy: PendingCopy): boolean =>
    seen.canFollow(primary, copy.name) && !seen.synchronisation(primary, slot, copy)?.hasFailed;
  const pending = [
    ...placement.pending.map((copy) => (isAway(copy) || keepsUp(copy) ? copy : { ...copy, awaySinceMs: seen.nowMs })),
    ...dropped.map((name) => ({ name, awaySinceMs: seen.nowMs, isNew: false, sinceEpoch: 0 })),
  ];
  return { ...placement, primary, replicas, pending };
}

function withNewCopies(placement: Placement, seen: Sightings, sinceEpoch: number): Placement {
  const { primary, targets } = placement;
  const canStart = (name: string): boolean => targets.includes(name) && seen.canStartCopy(primary, name);
  const canResume = (copy: PendingCopy): boolean =>
    isAway(copy) && Math.abs(seen.nowMs - copy.awaySinceMs) >= LEAST_AWAY_MS && canStart(copy.name);
  const pending = [
    ...placement.pending.map((copy) => (canResume(copy) ? { ...copy, awaySinceMs: 0, sinceEpoch } : copy)),
    ...targets
      .filter((name) => !holders(placement).includes(name) && canStart(name))
      .map((name) => ({ name, awaySinceMs: 0, isNew: true, sinceEpoch })),
  ];
  return { ...placement, pending };
}

function handedOver(placement: Placement, seen: Sightings): Placement {
  const [primary = ''] = placement.targets;
  if (!placement.replicas.includes(primary) || !seen.usage(primary)) return placement;
  return { ...placement, primary, replicas: inSync(placement).filter((name) => name !== primary) };
}

/** A copy that is not a target stays until the slot has enough without it. One that is away may yet be the quickest to mend. */
function withoutSurplus(placement: Placement, copies: number, seen: Sightings): Placement {
  const { primary, targets } = placement;
  const current = inSync(placement).filter((name) => targets.includes(name) && seen.isUp(name));
  const hasEnough = current.length >= copies && primary === targets[0];
  return {
    ...placement,
    replicas: placement.replicas.filter((name) => targets.includes(name) || !hasEnough),
    pending: placement.pending.filter(
      (copy) => targets.includes(copy.name) || (isAway(copy) && !copy.isNew && !hasEnough),
    ),
  };
}
