import { setImmediate } from 'node:timers/promises';
import { type FileId, firstSlotOf, type SlotId } from '@weft/cluster';
import { allDone, Condition, failpoint, ignore, sleep } from '@weft/runtime';
import type { MetadataStore } from '../store/metadata-store.ts';
import { type Cut, cuts, inodes } from '../store/schema.ts';
import type { Cloner } from './cloner.ts';
import type { Coupling } from './coupling.ts';
import type { DataServers } from './data-servers.ts';

/** Enough for the flush of a slot's folder to serve several small files. */
const COMPONENTS_AT_ONCE = 512;
/** Space is freed when removals pause for this long, so that a run of them has the processor and is freed in few flushes. */
const LULL_MS = 20;
const MOST_LULLS_AWAITED = 50;
const RETRY_MS = 5000;

/**
 * Takes truncations and removals to the data servers. Each is in the journal until every server has done its part,
 * and the file gets no grant until then. So dropped bytes never reappear, whatever crashes.
 */
export class Cutter {
  private readonly running = new Map<FileId, Promise<void>>();
  private readonly changes = new Condition();
  private hasWork = true;

  constructor(
    private readonly store: MetadataStore,
    private readonly servers: DataServers,
    private readonly coupling: Coupling,
    private readonly cloner: Cloner,
  ) {
    servers.on('attach', () => this.wake());
  }

  wake(): void {
    this.hasWork = true;
    this.changes.changed();
  }

  /** Carries out the file's cut. Undefined when it has none. Rejects with DELAY when a server is away. */
  finish(file: FileId): Promise<void> | undefined {
    const known = this.running.get(file);
    if (known || !this.store.get(cuts, file)) return known;
    const work = this.cut(file).finally(() => this.running.delete(file));
    this.running.set(file, work);
    return work;
  }

  /** Works through all cuts in the background, and comes back to those that failed. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.changes.until(() => this.hasWork, { timeoutMs: RETRY_MS, signal });
      for (let lulls = 0; this.hasWork && lulls < MOST_LULLS_AWAITED; lulls++) {
        this.hasWork = false;
        await sleep(LULL_MS, signal);
      }
      this.hasWork = false;
      for (let from = 0 as FileId; !signal.aborted; await setImmediate()) {
        const files = this.batchOf(this.store.list(cuts, from, COMPONENTS_AT_ONCE));
        if (files.length === 0) break;
        await Promise.all(files.map((file) => this.finish(file)?.catch(ignore)));
        from = ((files.at(-1) as FileId) + 1) as FileId;
      }
    }
  }

  private batchOf(listed: readonly [FileId, Cut][]): FileId[] {
    const files: FileId[] = [];
    let components = 0;
    for (const [file, { firstSlot, keep, upTo }] of listed) {
      if (components >= COMPONENTS_AT_ONCE) break;
      components += this.servers.striping.slotsBetween(firstSlot, keep, upTo).length;
      files.push(file);
    }
    return files;
  }

  private async cut(file: FileId): Promise<void> {
    for (let cut = this.store.get(cuts, file); cut; cut = this.store.get(cuts, file)) {
      // Bytes are destroyed only for a change that can no longer be lost.
      await this.store.durable();
      await this.cloner.finish(file);
      await this.coupling.revoke(file, 'all');
      const { firstSlot, keep, upTo } = cut;
      const order = { fileId: String(file), cut: { firstSlot, keep: String(keep), upTo: String(upTo) } };
      const links = this.servers.leadersOf(this.servers.striping.slotsBetween(firstSlot, keep, upTo));
      failpoint('mds.cut.before');
      await allDone(links.map((link) => link.order(order)));
      const startsIn = this.store.get(inodes, file)?.firstSlot;
      if (startsIn !== firstSlot) await this.moveMark(file, firstSlot, startsIn);
      failpoint('mds.cut.after');
      const latest = this.store.get(cuts, file);
      const isDone =
        latest?.keep === keep && latest.upTo === upTo && this.store.get(inodes, file)?.firstSlot === startsIn;
      this.store.transact((transaction) => {
        if (isDone) transaction.delete(cuts, file);
        else if (latest) transaction.put(cuts, file, { ...latest, firstSlot: startsIn ?? firstSlot });
      });
    }
  }

  /** A file that starts where its id says has no mark. */
  private async moveMark(file: FileId, from: SlotId, to: SlotId | undefined): Promise<void> {
    const { servers } = this;
    const usual = firstSlotOf(file, servers.striping.geometry.slots);
    const set = (slot: SlotId, isPresent: boolean): Promise<void> =>
      servers.leaderOf(slot).order({ fileId: String(file), mark: { slot, isPresent } });
    if (from !== usual) await set(from, false);
    if (to !== undefined && to !== usual) await set(to, true);
  }
}
