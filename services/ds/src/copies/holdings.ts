import {
  type ClusterMap,
  EMPTY_MAP,
  inSync,
  type MapNote,
  type Placement,
  type SlotId,
  slotsHeldBy,
  wasMissedByRestore,
} from '@weft/cluster';
import { Condition, defined, errorMessage, failpoint, type Logger, SetupError } from '@weft/runtime';
import type { Identity } from '../identity.ts';
import type { ComponentStore } from '../store/component-store.ts';

/** By such a map, a copy that has missed writes could pass for a current one. */
export class OutdatedMap extends Error {
  constructor(offered: number, known: number) {
    super(`its map is number ${offered}, and this server has seen ${known}; if etcd was set back, use 'weft restore'`);
  }
}

/** The map as this server knows it, and a folder for each slot that the map gives it. */
export class Holdings {
  map: ClusterMap = EMPTY_MAP;
  /** Signalled when the map changes, and when anything else does that a change of a copy may be waiting for. */
  readonly changes = new Condition();
  private cleaning: Promise<void> = Promise.resolve();

  constructor(
    private readonly identity: Identity,
    private readonly store: ComponentStore,
    private readonly note: MapNote,
    private readonly log: Logger,
  ) {}

  get name(): string {
    return this.identity.current.name;
  }

  placement(slot: SlotId): Placement {
    return defined(this.map.placements[slot], 'the placement of a slot');
  }

  async adopt(map: ClusterMap): Promise<void> {
    const { identity, store, note } = this;
    if (map.epoch < note.map.epoch) throw new OutdatedMap(map.epoch, note.map.epoch);
    if (map.epoch === this.map.epoch) return;
    if (wasMissedByRestore(note.map, map)) {
      throw new SetupError(
        `the cluster was restored without this server, and ${identity.folder.path} may hold newer data; keep that folder, and start the server on an empty one`,
      );
    }
    const known = identity.current.slots;
    const held = slotsHeldBy(map, this.name);
    const added = held.filter((slot) => !known.includes(slot));
    // After the first placement, every copy starts as a pending one. An empty folder in place of a current copy would read as zeros.
    const missing = added.filter((slot) => inSync(map.placements[slot] as Placement).includes(this.name));
    if (missing.length > 0 && identity.current.mapEpoch > 0) {
      throw new SetupError(
        `${identity.folder.path} lacks slot ${missing[0]}, so it is an old copy of this server's folder; start the server on the current one, or on an empty one`,
      );
    }
    const mapEpoch = Math.max(map.epoch, identity.current.mapEpoch);
    for (const slot of added) await store.folders.make(slot);
    if (added.length > 0) {
      failpoint('ds.adopt.made');
      await identity.update({ slots: [...known, ...added], mapEpoch });
      failpoint('ds.adopt.recorded');
    }
    this.map = map;
    note.keep(map);
    this.changes.changed();
    // On a full disk this fails, which must not end the server: a later map tries again.
    if (map.epoch === mapEpoch) await this.keepOnly(held, mapEpoch).catch((error) => this.warn(error));
  }

  private async keepOnly(slots: readonly SlotId[], mapEpoch: number): Promise<void> {
    const { identity, store } = this;
    if (slots.length < identity.current.slots.length) {
      await identity.update({ slots, mapEpoch });
      failpoint('ds.release.recorded');
    }
    // By the listing and not by the identity, so that a removal which a crash cut short is finished.
    for (const slot of (await store.folders.present()).filter((each) => !slots.includes(each))) {
      await store.removeSlot(slot);
      failpoint('ds.release.trashed');
    }
    this.cleaning = this.cleaning.then(() => store.folders.emptyTrash()).catch((error) => this.warn(error));
  }

  private warn(error: unknown): void {
    this.log.warn({ cause: errorMessage(error) }, 'cannot remove a slot that has moved away');
  }
}
