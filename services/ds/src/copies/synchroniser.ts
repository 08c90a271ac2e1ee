import { isAway, type SlotId } from '@weft/cluster';
import { hasStatus, NfsError } from '@weft/nfs';
import type { DataServerUsageDraft } from '@weft/proto';
import { NoReply } from '@weft/rpc';
import { errorMessage, type ServiceHost, sleep, throttledWarning } from '@weft/runtime';
import type { Attachment } from '../attachment.ts';
import type { Step } from './pacer.ts';
import type { CopyParts } from './parts.ts';
import { SlotSync } from './slot-sync.ts';

const IDLE_CHECK_MS = 500;
const RETRY_MS = 250;
const RETRY_AFTER_DISK_FAULT_MS = 5000;
/** The share of the bar that is left for the final flush. */
const ALMOST = 0.99;

interface Task {
  readonly slot: SlotId;
  readonly name: string;
  /** 0 for a replica, whose copy can differ only in writes that were never committed. */
  readonly sinceEpoch: number;
  readonly isFull: boolean;
}

/** Synchronises the followers of this server's slots, one slot at a time, and says how far it is. */
export class Synchroniser {
  sentBytes = 0;
  /** When the present run of pending copies began, and how many of them are done. */
  private spell: { readonly startedAtMs: number; done: number } | undefined;
  private readonly notBeforeMs = new Map<string, number>();
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    private readonly parts: CopyParts,
    /** The attachment under which this server leads, if it has a lease. */
    private readonly leased: () => Attachment | undefined,
    private readonly host: ServiceHost,
  ) {
    this.warn = throttledWarning(host.log);
  }

  report(): DataServerUsageDraft {
    const { agreement } = this.parts;
    const synchronisations = this.tasks()
      .filter(({ sinceEpoch }) => sinceEpoch !== 0)
      .map((task) => ({
        ...task,
        progress: this.progressOf(task) ?? 0,
        hasFailed: agreement.hasFailedSince(task.slot, task.name, task.sinceEpoch),
      }));
    const left = synchronisations.reduce((sum, { progress }) => sum + 1 - progress, 0);
    const done = (this.spell?.done ?? 0) + synchronisations.reduce((sum, { progress }) => sum + (progress % 1), 0);
    const spentSeconds = this.spell ? (performance.now() - this.spell.startedAtMs) / 1000 : 0;
    return {
      synchronisations,
      synchronisedBytes: this.sentBytes,
      synchronisationSecondsLeft: done > 0 ? (spentSeconds * left) / done : 0,
    };
  }

  async run(): Promise<void> {
    const { signal } = this.host;
    while (!signal.aborted) {
      const attachment = this.leased();
      const task = this.nextTask();
      if (!task || task.sinceEpoch === 0) this.spell = undefined;
      if (task && attachment) await this.carryOut(task, attachment);
      else
        await this.parts.holdings.changes.until(() => this.nextTask() !== undefined, {
          timeoutMs: IDLE_CHECK_MS,
          signal,
        });
    }
  }

  /** Replicas come first: they are quick to compare, and may be promoted. Then the slots with the fewest copies. */
  private tasks(): Task[] {
    const { holdings } = this.parts;
    const slots = [...(this.leased()?.slots ?? [])].map((slot) => ({ slot, ...holdings.placement(slot) }));
    slots.sort((a, b) => a.replicas.length - b.replicas.length);
    return [
      ...slots.flatMap(({ slot, replicas }) => replicas.map((name) => ({ slot, name, sinceEpoch: 0, isFull: false }))),
      ...slots.flatMap(({ slot, pending }) =>
        pending
          .filter((copy) => !isAway(copy))
          .map(({ name, sinceEpoch, isNew }) => ({ slot, name, sinceEpoch, isFull: isNew })),
      ),
    ];
  }

  private nextTask(): Task | undefined {
    return this.tasks().find(
      (task) =>
        this.progressOf(task) === undefined &&
        this.parts.peers.isConnected(task.name) &&
        performance.now() >= (this.notBeforeMs.get(`${task.slot} ${task.name}`) ?? 0),
    );
  }

  /** The comparison that made a pending copy complete still holds when the copy has become a replica. */
  private progressOf({ slot, name, sinceEpoch }: Task): number | undefined {
    const comparison = this.parts.agreement.find(slot, name);
    return sinceEpoch === 0 || comparison?.sinceEpoch === sinceEpoch ? comparison?.progress : undefined;
  }

  private async carryOut(task: Task, attachment: Attachment): Promise<void> {
    const { agreement } = this.parts;
    const { slot, name, sinceEpoch } = task;
    const comparison = agreement.begin(slot, name, sinceEpoch);
    if (sinceEpoch !== 0) this.spell ??= { startedAtMs: performance.now(), done: 0 };
    const check = (): void => {
      if (attachment.hasEnded || agreement.find(slot, name) !== comparison) throw new NfsError('DELAY');
    };
    const onProgress = (fraction: number): void => {
      comparison.progress = fraction * ALMOST;
    };
    try {
      await new SlotSync(this.parts, {
        ...task,
        isCurrent: sinceEpoch === 0,
        again: comparison.again,
        check,
        onProgress,
        pace: (tookMs, bytes) => this.pace(name, { tookMs: Math.ceil(tookMs), bytes }),
      }).run();
      comparison.progress = 1;
      if (this.spell) this.spell.done++;
    } catch (error) {
      const isPassing = error instanceof NoReply || hasStatus(error, 'DELAY');
      if (isPassing) agreement.doubt(slot, name);
      else {
        agreement.fail(slot, name, this.parts.holdings.map.epoch);
        this.warn({ slot, server: name, cause: errorMessage(error) }, 'cannot synchronise a copy');
      }
      this.notBeforeMs.set(`${slot} ${name}`, performance.now() + (isPassing ? RETRY_MS : RETRY_AFTER_DISK_FAULT_MS));
    }
  }

  /** Both ends have clients to spare, and many servers may be sending to the same one. */
  private async pace(name: string, step: Step): Promise<void> {
    const { pacer, peers } = this.parts;
    this.sentBytes += step.bytes;
    const ownRestMs = pacer.charge(step) ?? 0;
    const restMs = Math.max(ownRestMs, (await peers.call(name, 'COPY_PACE', step)).restMs);
    if (restMs > 0) await sleep(restMs, this.host.signal);
  }
}
