import { holders, type SlotId, slotsHeldBy } from '@weft/cluster';
import { ignore } from '@weft/runtime';
import type { Attachment } from '../attachment.ts';
import type { CopyParts } from './parts.ts';

export const SETTLE_MS = 5000;

/**
 * Keeps the intent log short. A slot is settled up to some moment when every change from before it has reached all the
 * copies. While a copy is away or pending, its slot does not settle, so the log keeps all that the copy has missed.
 */
export class Settlement {
  private readonly settledAtMs = new Map<SlotId, number>();

  constructor(private readonly parts: CopyParts) {}

  note(slot: SlotId, atMs: number): void {
    this.settledAtMs.set(slot, Math.max(atMs, this.settledAtMs.get(slot) ?? 0));
  }

  /** To be called every `SETTLE_MS`. */
  async settle(attachment: Attachment): Promise<void> {
    const { holdings, locks, agreement, peers, intents, store } = this.parts;
    const startedAtMs = performance.now();
    await locks.drained();
    if (!attachment.isLeased) return;

    const slotsByReplica = new Map<string, SlotId[]>();
    for (const slot of attachment.slots) {
      const { replicas, pending } = holdings.placement(slot);
      if (pending.length > 0 || !replicas.every((name) => agreement.holds(slot, name))) continue;
      this.note(slot, startedAtMs);
      for (const name of replicas) slotsByReplica.set(name, [...(slotsByReplica.get(name) ?? []), slot]);
    }
    for (const [name, slots] of slotsByReplica) peers.call(name, 'COPY_SETTLE', { slots }).catch(ignore);

    const shared = slotsHeldBy(holdings.map, holdings.name).filter(
      (slot) => holders(holdings.placement(slot)).length > 1,
    );
    const horizonMs = Math.min(startedAtMs, ...shared.map((slot) => this.settledAtMs.get(slot) ?? 0));
    await intents.forget(horizonMs, (file) => store.commit(file));
  }
}
