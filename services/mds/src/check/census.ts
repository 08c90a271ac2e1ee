import { setImmediate } from 'node:timers/promises';
import { type FileId, firstSlotOf, type InventorySource, type SlotId, type Striping } from '@weft/cluster';
import { maxOf } from '@weft/runtime';
import { inodes, totals } from '../store/schema.ts';
import type { ListedRecords } from '../store/transaction.ts';

const INODES_A_PAGE = 256;

/** One server's copy of one slot. */
export interface SlotCopy {
  readonly slot: SlotId;
  readonly server: string;
  readonly source: Pick<InventorySource, 'list'>;
}

/** One copy of one of a file's components. */
export interface Found {
  readonly slot: SlotId;
  readonly server: string;
  readonly length: number;
}

export interface Sighted extends Found {
  readonly modifiedAtNs: bigint;
  /** The file's mark is in this slot. */
  readonly startsHere: boolean;
}

interface Item {
  readonly file: FileId;
  readonly component?: Sighted;
}

/** Reads a listing in the order of file ids, a page ahead. */
class Cursor {
  private items: Item[] = [];
  /** Everything up to this file has been read. */
  reached = 0;

  constructor(private readonly read: (after: FileId) => Promise<{ items: Item[]; reached: number }>) {}

  async fill(taken: number): Promise<void> {
    if (this.reached <= taken) Object.assign(this, await this.read(this.reached as FileId));
  }

  take(upTo: number): Item[] {
    const end = this.items.findIndex(({ file }) => file > upTo);
    return this.items.splice(0, end < 0 ? this.items.length : end);
  }
}

/**
 * Every regular file, and every file of which a data server has anything, with what they have. It merges sorted
 * listings, so its memory does not grow with the cluster.
 */
export async function* census(
  records: ListedRecords,
  copies: readonly SlotCopy[],
): AsyncGenerator<Map<FileId, Sighted[]>> {
  const cursors = [inodeCursor(records), ...copies.map(componentCursor)];
  for (let taken = 0; taken < Number.POSITIVE_INFINITY; await setImmediate()) {
    for (const cursor of cursors) await cursor.fill(taken);
    taken = Math.min(...cursors.map(({ reached }) => reached));
    const files = new Map<FileId, Sighted[]>();
    for (const { file, component } of cursors.flatMap((cursor) => cursor.take(taken)).sort((a, b) => a.file - b.file)) {
      const components = files.get(file) ?? [];
      if (component) components.push(component);
      files.set(file, components);
    }
    yield files;
  }
}

/** Where the data servers have a file start. */
export function startOf(
  striping: Striping,
  file: FileId,
  sighted: readonly Sighted[],
): { firstSlot: SlotId; hasMark: boolean } {
  const marked = sighted.find(({ startsHere }) => startsHere);
  return { firstSlot: marked?.slot ?? firstSlotOf(file, striping.geometry.slots), hasMark: marked !== undefined };
}

/** What a file's components amount to, going by the longest copy of each. */
export function extentOf(
  striping: Striping,
  firstSlot: SlotId,
  components: readonly Found[],
): { end: bigint; storedBytes: bigint } {
  const lengths = new Map<SlotId, number>();
  for (const { slot, length } of components) lengths.set(slot, Math.max(length, lengths.get(slot) ?? 0));
  return {
    end: [...lengths].reduce((end, [slot, length]) => maxOf(end, striping.fileEnd(firstSlot, slot, length)), 0n),
    storedBytes: [...lengths.values()].reduce((sum, length) => sum + BigInt(length), 0n),
  };
}

/** Files that are created meanwhile are left out, so that a busy cluster cannot keep it going. */
function inodeCursor(records: ListedRecords): Cursor {
  const firstNew = records.get(totals, undefined)?.nextFileId ?? 0;
  return new Cursor(async (after) => {
    const page = records.list(inodes, (after + 1) as FileId, INODES_A_PAGE).filter(([file]) => file < firstNew);
    return {
      items: page.flatMap(([file, { type }]) => (type === 'file' ? [{ file }] : [])),
      reached: page.at(-1)?.[0] ?? Number.POSITIVE_INFINITY,
    };
  });
}

function componentCursor({ slot, server, source }: SlotCopy): Cursor {
  return new Cursor(async (after) => {
    const { components, isLast } = await source.list({ slot, after });
    return {
      items: components.map(({ file, ...facts }) => ({
        file,
        component: { slot, server, ...facts },
      })),
      reached: isLast ? Number.POSITIVE_INFINITY : (components.at(-1)?.file ?? after),
    };
  });
}
