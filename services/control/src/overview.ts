import { type ClusterMap, inSync, isAway } from '@weft/cluster';
import { resolvesWithin } from '@weft/runtime';
import { Sightings } from './map/advance.ts';
import { activeOf, type Observation, type Status, statusOf } from './status.ts';

/** Enough to give up on a metadata server that is frozen, and less than Prometheus waits by default. */
const PATIENCE_MS = 7500;

/** A copy of a slot that is still to be made, or to be brought up to date. */
export interface Move {
  readonly slot: number;
  readonly from: string;
  readonly to: string;
  readonly isNew: boolean;
  /** From 0 to 1. Undefined until both servers can take part. */
  readonly progress: number | undefined;
}

/** What the status page and control's metrics are made from. */
export interface Overview {
  readonly status: Status;
  readonly map: ClusterMap;
  readonly moves: readonly Move[];
}

export async function overviewOf(observing: Promise<Observation>): Promise<Overview> {
  if (!(await resolvesWithin(observing, PATIENCE_MS))) throw new Error('etcd does not answer');
  const seen = await observing;
  const active = activeOf(seen);
  return { status: statusOf(seen), map: seen.map, moves: movesOf(seen.map, active && new Sightings(active, 0)) };
}

function movesOf({ placements }: ClusterMap, sightings: Sightings | undefined): Move[] {
  return placements.flatMap((placement, slot) => {
    const { primary, pending, targets } = placement;
    const lacking = targets.filter((name) => !inSync(placement).includes(name));
    return lacking.map((to) => {
      const copy = pending.find(({ name }) => name === to);
      const progress =
        copy && !isAway(copy) ? (sightings?.synchronisation(primary, slot, copy)?.progress ?? 0) : undefined;
      return { slot, from: primary, to, isNew: copy?.isNew ?? true, progress };
    });
  });
}
