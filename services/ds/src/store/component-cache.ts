import type { FileId, SlotId } from '@weft/cluster';
import { type Eventually, ignore, KeyedMutex, sleep } from '@weft/runtime';
import type { Component } from './component.ts';
import type { SlotFolders } from './slot-folders.ts';

/** How many components are made clean together when room is needed, so that their flushes share the disk's time. */
const EVICTION_BATCH = 32;

interface Address {
  readonly file: FileId;
  readonly slot: SlotId;
}

/**
 * The open components, `capacity` at most. One with unflushed writes is flushed before it is closed, so a COMMIT
 * finds here everything that it has to flush, and no write error goes unseen.
 */
export class ComponentCache {
  private readonly files = new Map<FileId, Map<SlotId, Component>>();
  /** In the order in which eviction looks at them. */
  private readonly queue = new Map<Component, Address>();
  private readonly turns = new KeyedMutex<string>();
  private readonly openings = new Set<Promise<unknown>>();
  private evicting: Promise<void> | undefined;

  constructor(private readonly capacity: number) {}

  openOf(file: FileId): Component[] {
    return [...(this.files.get(file)?.values() ?? [])];
  }

  /** The component, if it can be had without waiting. It must be put to work as in `with`. */
  atOnce(file: FileId, slot: SlotId, folders: SlotFolders): Component | undefined {
    const cached = this.find(file, slot);
    if (cached || this.room <= 0 || this.turns.busy(turnOf(file, slot))) return cached;
    const component = folders.openAtOnce(slot, file);
    if (component) this.add(component, { file, slot });
    return component;
  }

  /**
   * Calls `use` with the component, or with undefined if `open` finds none. `use` must put the component to work
   * before it waits for anything else, because an idle one can be closed.
   */
  with<T>(
    file: FileId,
    slot: SlotId,
    open: () => Promise<Component | undefined>,
    use: (component: Component | undefined) => Eventually<T>,
  ): Eventually<T> {
    const cached = this.find(file, slot);
    if (cached) return use(cached);
    const started = this.inTurn(file, slot, async () => ({
      work: use(this.find(file, slot) ?? (await this.admit({ file, slot }, open))),
    }));
    return started.then(({ work }) => work);
  }

  /** Forgets a component, and runs `remove` while nobody can open it. */
  discard(file: FileId, slot: SlotId, remove: () => Promise<void>): Promise<void> {
    return this.inTurn(file, slot, async () => {
      await remove();
      const component = this.find(file, slot);
      if (component) this.drop(component, { file, slot });
    });
  }

  openIn(slot: SlotId): Component[] {
    return [...this.queue].flatMap(([component, address]) => (address.slot === slot ? [component] : []));
  }

  /** For a slot whose folder has gone. A descriptor that stayed would take the writes meant for a new component. */
  async closeSlot(slot: SlotId): Promise<void> {
    await Promise.allSettled(this.openings);
    for (const [component, address] of this.queue) if (address.slot === slot) this.drop(component, address);
  }

  /** Closes the components that are flushed and that nothing is using. */
  closeClean(): void {
    for (const [component, address] of this.queue)
      if (component.isIdle && component.isClean && !component.wasUsed) this.drop(component, address);
    for (const component of this.queue.keys()) component.wasUsed = false;
  }

  closeAll(): void {
    for (const [component, address] of this.queue) this.drop(component, address);
  }

  private find(file: FileId, slot: SlotId): Component | undefined {
    const component = this.files.get(file)?.get(slot);
    if (component) component.wasUsed = true;
    return component;
  }

  private inTurn<T>(file: FileId, slot: SlotId, task: () => Promise<T>): Promise<T> {
    return this.turns.run(turnOf(file, slot), task);
  }

  private async admit(address: Address, open: () => Promise<Component | undefined>): Promise<Component | undefined> {
    while (this.room <= 0) await this.makeRoom();
    const opening = open()
      .then((component) => {
        if (component) this.add(component, address);
        return component;
      })
      .finally(() => this.openings.delete(opening));
    this.openings.add(opening);
    return opening;
  }

  private get room(): number {
    return this.capacity - this.queue.size - this.openings.size;
  }

  private add(component: Component, address: Address): void {
    this.files.set(address.file, (this.files.get(address.file) ?? new Map()).set(address.slot, component));
    this.queue.set(component, address);
    // Ahead of need, so that `atOnce` finds room. The guard of a flush reports its failure.
    if (this.room < Math.min(EVICTION_BATCH, (this.capacity >> 4) - 1)) this.makeRoom().catch(ignore);
  }

  private makeRoom(): Promise<void> {
    this.evicting ??= this.evictSome().finally(() => {
      this.evicting = undefined;
    });
    return this.evicting;
  }

  /** The clock algorithm: a component that was used since the last look goes to the back of the queue. */
  private async evictSome(): Promise<void> {
    const victims: [Component, Address][] = [];
    let looks = this.queue.size;
    for (const [component, address] of this.queue) {
      if (looks-- === 0 || victims.length === EVICTION_BATCH) break;
      if (!component.wasUsed && component.isIdle) victims.push([component, address]);
      component.wasUsed = false;
      this.queue.delete(component);
      this.queue.set(component, address);
    }
    if (victims.length === 0) await sleep(1);
    await Promise.all(victims.map(([component]) => component.isClean || component.sync()));
    for (const [component, address] of victims) {
      if (component.isIdle && component.isClean && !component.wasUsed) this.drop(component, address);
    }
  }

  private drop(component: Component, { file, slot }: Address): void {
    if (!this.queue.delete(component)) return;
    const slots = this.files.get(file);
    slots?.delete(slot);
    if (slots?.size === 0) this.files.delete(file);
    component.retire();
  }
}

function turnOf(file: FileId, slot: SlotId): string {
  return `${file}/${slot}`;
}
