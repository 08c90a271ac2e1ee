import { type FileId, firstSlotOf, inSync, type SlotId } from '@weft/cluster';
import { hasStatus } from '@weft/nfs';
import { defined } from '@weft/runtime';
import type { AttributeSetter } from '../data/attribute-setter.ts';
import type { Cutter } from '../data/cutter.ts';
import type { DataServers } from '../data/data-servers.ts';
import { loadInode } from '../namespace/inode.ts';
import { addCut } from '../namespace/links.ts';
import type { LayoutRecalls } from '../state/layout-recalls.ts';
import type { LayoutTable } from '../state/layout-table.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { inodes } from '../store/schema.ts';

const RECALL_PATIENCE_MS = 500;
/** The file gets no grant until its mark is written, so that must not meet a full disk. */
const LEAST_FREE_BYTES = 16 * 1024 * 1024;

/** A range of one file, and where it goes in another or the same. */
export interface CopyRange {
  readonly source: FileId;
  readonly sourceOffset: bigint;
  readonly file: FileId;
  readonly offset: bigint;
  readonly length: bigint;
}

interface Parts {
  readonly store: MetadataStore;
  readonly servers: DataServers;
  readonly setter: AttributeSetter;
  readonly cutter: Cutter;
  readonly layouts: LayoutTable;
  readonly recalls: LayoutRecalls;
}

/** Moves the start of an empty file, so that what is copied into it stays inside each data server. */
export class Aligner {
  constructor(private readonly parts: Parts) {}

  isAligned(range: CopyRange): boolean {
    return this.wantedSlot(range) === loadInode(this.parts.store, range.file).firstSlot;
  }

  /** It leaves the file as it is when anything stands in the way. The file's size must be up to date. */
  async tryToAlign(range: CopyRange): Promise<void> {
    const { store, servers, setter, cutter, layouts, recalls } = this.parts;
    const { file } = range;
    const firstSlot = this.wantedSlot(range);
    if (firstSlot === undefined || this.isAligned(range) || loadInode(store, file).size > 0n) return;
    if (!this.hasRoom(firstSlot)) return;
    try {
      await Promise.all(layouts.on(file).map((layout) => recalls.recall(layout, RECALL_PATIENCE_MS)));
      await setter.withoutIo([file], async () => {
        await cutter.finish(file);
        const inode = loadInode(store, file);
        if (inode.size > 0n || layouts.on(file).length > 0) return;
        store.transact((transaction) => {
          const hasMark = firstSlot !== firstSlotOf(file, servers.striping.geometry.slots);
          transaction.put(inodes, file, { ...inode, firstSlot, hasMark });
          addCut(transaction, file, { firstSlot: inode.firstSlot, keep: 0n, upTo: 0n });
        });
      });
      await cutter.finish(file);
    } catch (error) {
      if (!hasStatus(error, 'DELAY')) throw error;
    }
  }

  private wantedSlot({ source, sourceOffset, offset, length }: CopyRange): SlotId | undefined {
    const { store, servers } = this.parts;
    return servers.striping.firstSlotInLineWith(loadInode(store, source).firstSlot, sourceOffset, offset, length);
  }

  private hasRoom(slot: SlotId): boolean {
    const { map, attached } = this.parts.servers;
    return inSync(defined(map.placements[slot], 'the placement of a slot')).every((name) =>
      attached.some((link) => link.name === name && Number(link.usage?.freeBytes) >= LEAST_FREE_BYTES),
    );
  }
}
