import { isDeepStrictEqual } from 'node:util';
import { type ClusterMap, EMPTY_MAP, MAP_KEY, mapRecord } from '@weft/cluster';
import type { Coordinator } from '@weft/coordinator';
import { failpoint, type Logger } from '@weft/runtime';
import { type Policy, replanned } from './map/plan.ts';

/** Reads and changes the cluster map. Every change is a guarded write, so any number of control replicas may run. */
export class MapKeeper {
  constructor(
    private readonly coordinator: Coordinator,
    readonly policy: Policy,
    private readonly log: Logger,
  ) {}

  async read(): Promise<ClusterMap> {
    const entry = await this.coordinator.get(MAP_KEY);
    return entry ? mapRecord.decode(entry.value) : EMPTY_MAP;
  }

  /** Applies `change` to the latest map, and plans again. Returns whether there was anything to store. */
  async update(change: (map: ClusterMap, nowMs: number) => ClusterMap): Promise<boolean> {
    for (;;) {
      const entry = await this.coordinator.get(MAP_KEY);
      const map = entry ? mapRecord.decode(entry.value) : EMPTY_MAP;
      const nowMs = Date.now();
      const changed = replanned(change(map, nowMs), this.policy, nowMs);
      if (isDeepStrictEqual(changed, map)) return false;
      const next = { ...changed, epoch: map.epoch + 1 };
      failpoint('control.map.before');
      if (!(await this.coordinator.swap(MAP_KEY, entry?.revision, mapRecord.encode(next)))) continue;
      failpoint('control.map.after');
      this.logChanges(map, next);
      return true;
    }
  }

  private logChanges(before: ClusterMap, { epoch: mapEpoch, servers, placements }: ClusterMap): void {
    for (const { name: server, downSinceMs } of servers) {
      const wasDown = before.servers.some((earlier) => earlier.name === server && earlier.downSinceMs !== 0);
      if (downSinceMs !== 0 && !wasDown) this.log.warn({ server, mapEpoch }, 'a data server is down');
      if (downSinceMs === 0 && wasDown) this.log.info({ server, mapEpoch }, 'a data server is back');
    }
    const slots = before.placements.filter(({ primary }, slot) => primary !== placements[slot]?.primary).length;
    if (slots > 0) this.log.info({ slots, mapEpoch }, 'slots have a new primary');
  }
}
