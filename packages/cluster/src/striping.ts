/**
 * Where a file's bytes are. Stripe unit `u` belongs to slot `(u + firstSlot) mod slots`, and a slot packs its units
 * of one file densely into one component.
 */
import type { FileId, SlotId } from './ids.ts';

export const MAX_FILE_BYTES = 2n ** 63n - 1n;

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

/** Where a new file starts. Data that has lost its inode is put together by this too. */
export function firstSlotOf(file: FileId, slots: number): SlotId {
  return (file % slots) as SlotId;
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

  /** How long `slot`'s component is when a file of `size` bytes has no hole at its end. */
  componentLength(firstSlot: SlotId, slot: SlotId, size: bigint): number {
    const end = this.locate(firstSlot, size);
    const rowStart = end.position - (this.geometry.stripeUnitBytes - end.room);
    const order = this.column(firstSlot, slot) - this.column(firstSlot, end.slot);
    if (order === 0) return end.position;
    return order < 0 ? rowStart + this.geometry.stripeUnitBytes : rowStart;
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
