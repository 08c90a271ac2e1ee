import { type FileId, markOf, type SlotId, type Striping } from '@weft/cluster';
import type { Order, ReportDraft } from '@weft/proto';
import { allDone, errorMessage, maxOf } from '@weft/runtime';
import type { Attachment } from './attachment.ts';
import type { Replicator } from './copies/replicator.ts';
import { NOTHING_WRITTEN, type Unreported } from './served-file.ts';
import type { ServedFiles } from './served-files.ts';
import type { ComponentStore } from './store/component-store.ts';

/** Carries out the orders of coupling.proto. */
export class Orders {
  constructor(
    private readonly files: ServedFiles,
    private readonly store: ComponentStore,
    private readonly replicator: Replicator,
    private readonly striping: Striping,
  ) {}

  /**
   * A revocation takes effect before this returns. A report is queued in the same turn in which the writes are taken
   * for it, so that no later report can overtake them.
   */
  carryOut(order: Order, attachment: Attachment): void {
    const { slots } = attachment;
    const send = (report: ReportDraft): void => void attachment.outbox.next().reports.push(report);
    const id = Number(order.fileId) as FileId;
    const file = this.files.open(id);
    const report = (inspected?: Unreported): void => {
      if (attachment.hasEnded) return;
      const unreported = file.takeUnreported();
      const { end, writtenAtNs, bytes } = inspected
        ? { ...merged(inspected, unreported), bytes: inspected.bytes }
        : unreported;
      send({
        id: order.id,
        end: String(end),
        writtenAtNs: String(writtenAtNs),
        bytes: String(bytes),
        growth: String(unreported.growth),
      });
    };
    const revokes = order.revokeAll || order.revokeHolders.length > 0;
    // A cut or a clone finds no grant, but there may be a pass.
    if (order.revokeAll || order.cut || order.clone) file.revoke('all');
    else if (revokes) file.revoke(order.revokeHolders);
    const hasSteps = order.cut || order.inspect || order.mark || order.clone;
    if (!hasSteps && (!revokes || file.isIdle)) {
      report();
      return;
    }
    const steps = file.drained().then(async () => {
      if (order.cut) await this.cut(id, order.cut, attachment);
      if (order.mark) await this.mark(id, order.mark, attachment);
      if (order.clone) await this.clone(id, order.clone, attachment);
      report(order.inspect ? await this.inspect(id, order.inspect.firstSlot as SlotId, slots) : undefined);
    });
    file.track(steps).catch((error) => send({ id: order.id, error: errorMessage(error) }));
  }

  private async cut(id: FileId, cut: NonNullable<Order['cut']>, attachment: Attachment): Promise<void> {
    const firstSlot = cut.firstSlot as SlotId;
    const keep = BigInt(cut.keep);
    const ours = this.striping
      .slotsBetween(firstSlot, keep, BigInt(cut.upTo))
      .filter((slot) => attachment.slots.has(slot));
    await allDone(
      ours.map((slot) =>
        this.replicator.shorten(attachment, id, slot, this.striping.componentLength(firstSlot, slot, keep)),
      ),
    );
  }

  private async mark(
    id: FileId,
    { isPresent, ...mark }: NonNullable<Order['mark']>,
    attachment: Attachment,
  ): Promise<void> {
    const slot = mark.slot as SlotId;
    if (!isPresent) return this.replicator.shorten(attachment, markOf(id), slot, 0);
    await this.replicator.write(attachment, markOf(id), { slot, position: 0 }, { data: Buffer.of(1), isStable: true });
  }

  private async clone(id: FileId, clone: NonNullable<Order['clone']>, attachment: Attachment): Promise<void> {
    const { striping } = this;
    const firstSlot = clone.firstSlot as SlotId;
    const [start, end] = [BigInt(clone.offset), BigInt(clone.offset) + BigInt(clone.length)];
    const cloneIn = (slot: SlotId): Promise<void> =>
      this.replicator.edit(attachment, id, slot, {
        kind: 'clone',
        ...striping.partOf(firstSlot, slot, start, end),
        source: Number(clone.sourceFileId) as FileId,
        sourcePosition: striping.componentLength(clone.sourceFirstSlot as SlotId, slot, BigInt(clone.sourceOffset)),
      });
    await allDone(
      striping.slotsBetween(firstSlot, start, end).flatMap((slot) => (attachment.slots.has(slot) ? cloneIn(slot) : [])),
    );
  }

  private async inspect(id: FileId, firstSlot: SlotId, slots: ReadonlySet<SlotId>): Promise<Unreported> {
    const found = await allDone(
      [...slots].map(async (slot) => {
        const facts = await this.store.inspect(id, slot);
        if (!facts?.length) return NOTHING_WRITTEN;
        const end = this.striping.fileEnd(firstSlot, slot, facts.length);
        return { ...NOTHING_WRITTEN, end, writtenAtNs: facts.modifiedAtNs, bytes: facts.allocatedBytes };
      }),
    );
    return found.reduce(merged, NOTHING_WRITTEN);
  }
}

function merged(a: Unreported, b: Unreported): Unreported {
  return { ...a, end: maxOf(a.end, b.end), writtenAtNs: maxOf(a.writtenAtNs, b.writtenAtNs), bytes: a.bytes + b.bytes };
}
