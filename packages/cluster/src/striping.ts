/**
 * Where a file's bytes are. Stripe unit `u` belongs to slot `(u + firstSlot) mod slots`, and a slot packs its units
 * of one file densely into one component.
 */
import type { FileId, SlotId } from './ids.ts';

export const MAX_FILE_BYTES = 2n ** 63n - 1n;

/** The unit in which space is counted and shared. */
export const BLOCK_BYTES = 4096;

export function wholeBlocks(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES;
}

export interface Geometry {
  readonly slots: number;
  readonly stripeUnitBytes: number;
}

export interface Location {
  readonly slot: SlotId;
  /** The offset in the component. With few slots and a huge file it may be past what a number holds exactly. */
  readonly position: number;
  /** The bytes from here to the end of the stripe unit. */
  readonly room: number;
}

/** Where a new file starts. Data that has lost its inode is put together by this too, unless it has a mark. */
export function firstSlotOf(file: FileId, slots: number): SlotId {
  return (file % slots) as SlotId;
}

/** No file has an id this high. */
export const FIRST_MARK = 2 ** 52;

/** A file that has been moved to start in another slot has a **mark** there: a component of one byte, with this id. */
export function markOf(file: FileId): FileId {
  return (FIRST_MARK + file) as FileId;
}

export class Striping {
  private readonly unit: bigint;

  constructor(readonly geometry: Geometry) {
    this.unit = BigInt(geometry.stripeUnitBytes);
  }

  locate(firstSlot: SlotId, offset: bigint): Location {
    const { slots, stripeUnitBytes } = this.geometry;
    const unit = Number(offset / this.unit);
    const within = Number(offset % this.unit);
    return {
      slot: ((unit + firstSlot) % slots) as SlotId,
      position: Math.floor(unit / slots) * stripeUnitBytes + within,
      room: stripeUnitBytes - within,
    };
  }

  /** Whether every component's length is still exact in a file of `size` bytes. */
  canStore(size: bigint): boolean {
    return Number.isSafeInteger(this.locate(0 as SlotId, size).position + this.geometry.stripeUnitBytes);
  }

  /** How long `slot`'s component is when a file of `size` bytes has no hole at its end. */
  componentLength(firstSlot: SlotId, slot: SlotId, size: bigint): number {
    const end = this.locate(firstSlot, size);
    const rowStart = end.position - (this.geometry.stripeUnitBytes - end.room);
    const order = this.column(firstSlot, slot) - this.column(firstSlot, end.slot);
    if (order === 0) return end.position;
    return order < 0 ? rowStart + this.geometry.stripeUnitBytes : rowStart;
  }

  /** Where `slot`'s component has the file's bytes from `start` up to `end`. */
  partOf(firstSlot: SlotId, slot: SlotId, start: bigint, end: bigint): { position: number; length: number } {
    const position = this.componentLength(firstSlot, slot, start);
    return { position, length: this.componentLength(firstSlot, slot, end) - position };
  }

  /** Where a file must start for each of its `length` bytes at `offset` to be in the slot of the source's. Undefined if nowhere. */
  firstSlotInLineWith(
    sourceFirstSlot: SlotId,
    sourceOffset: bigint,
    offset: bigint,
    length: bigint,
  ): SlotId | undefined {
    const { slots } = this.geometry;
    const [source, target] = [this.locate(sourceFirstSlot, sourceOffset), this.locate(0 as SlotId, offset)];
    const fits = source.room === target.room || length <= Math.min(source.room, target.room) || slots === 1;
    return fits ? (((source.slot - target.slot + slots) % slots) as SlotId) : undefined;
  }

  /** The smallest file size that accounts for a component of `length` bytes. */
  fileEnd(firstSlot: SlotId, slot: SlotId, length: number): bigint {
    if (length === 0) return 0n;
    const { slots, stripeUnitBytes } = this.geometry;
    const row = Math.floor((length - 1) / stripeUnitBytes);
    return BigInt(row * slots + this.column(firstSlot, slot)) * this.unit + BigInt(length - row * stripeUnitBytes);
  }

  /** The slots that hold any byte from `start` up to `end`. */
  slotsBetween(firstSlot: SlotId, start: bigint, end: bigint): SlotId[] {
    if (end <= start) return [];
    const { slots } = this.geometry;
    const units = Number((end - 1n) / this.unit - start / this.unit) + 1;
    const first = this.locate(firstSlot, start).slot;
    return Array.from({ length: Math.min(units, slots) }, (_, i) => ((first + i) % slots) as SlotId);
  }

  private column(firstSlot: SlotId, slot: SlotId): number {
    return (slot - firstSlot + this.geometry.slots) % this.geometry.slots;
  }
}
