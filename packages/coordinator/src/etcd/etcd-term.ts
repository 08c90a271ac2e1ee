import { sleep, whenAborted } from '@weft/runtime';
import type { ICompare, IKeyValue, IRequestOp, ITxnResponse } from 'etcd3';
import { CoordinatorUnavailable, Deposed, type Term } from '../coordinator.ts';
import { checkAppend, checkRepeat, nextTrimStep } from '../rules.ts';
import type { Compactor } from './compactor.ts';
import type { Connection } from './connection.ts';
import { type Mandate, regainOffice } from './election.ts';
import { encodeNumber, type Layout } from './layout.ts';
import { type Lease, RENEWAL_BUDGET_MS } from './lease.ts';
import { get, holds, put, rowsOf } from './transactions.ts';

const RENEWAL_INTERVAL_MS = 250;

/** Allows for etcd's clock running faster than ours. */
const CLOCK_MARGIN_MS = 200;

export class EtcdTerm implements Term {
  readonly epoch: number;
  readonly ended: Promise<void>;
  private readonly over = new AbortController();
  private heldUntil = 0;
  private regaining: Promise<void> | undefined;
  private readonly leasesInDoubt: Lease[] = [];
  private revocation: Promise<void> | undefined;

  constructor(
    private readonly etcd: Connection,
    private readonly layout: Layout,
    private readonly compactor: Compactor,
    private mandate: Mandate,
  ) {
    this.epoch = mandate.epoch;
    this.ended = whenAborted(this.over.signal);
  }

  isHeld(): boolean {
    return !this.isOver && performance.now() < this.heldUntil;
  }

  async append(index: number, entry: Buffer): Promise<void> {
    checkAppend(index, entry);
    const { layout } = this;
    const key = layout.journalEntry(index);
    const reply = await this.guarded(
      [holds(layout.last, encodeNumber(index - 1))],
      [put(key, entry), put(layout.last, encodeNumber(index))],
      [get(layout.last), get(key)],
    );
    if (reply.succeeded) return;
    const [last, stored] = rowsOf(reply);
    checkRepeat(index, entry, layout.decodeNumber(last), stored?.value);
  }

  async trim(index: number): Promise<void> {
    const { layout } = this;
    for (;;) {
      const reply = await this.guarded([], [get(layout.trimmed), get(layout.last)]);
      const [trimmedRow, lastRow] = rowsOf(reply);
      const trimmed = layout.decodeNumber(trimmedRow);
      const step = nextTrimStep(index, { trimmed, last: layout.decodeNumber(lastRow) });
      if (step === undefined) {
        this.compactor.noteTrim(Number(trimmedRow?.mod_revision));
        return;
      }
      await this.guarded(
        [holds(layout.trimmed, encodeNumber(trimmed))],
        [{ request_delete_range: layout.journalEntries(trimmed, step) }, put(layout.trimmed, encodeNumber(step))],
      );
    }
  }

  /** `isHeld` turns false before the revocation lets a rival in. */
  resign(): Promise<void> {
    this.over.abort();
    this.revocation ??= this.mandate.lease.revoke();
    return this.revocation;
  }

  /** Renews the lease until the term is over, and resigns when `signal` aborts. */
  async serve(signal: AbortSignal): Promise<void> {
    void whenAborted(signal).then(() => this.resign());
    for (;;) {
      await sleep(RENEWAL_INTERVAL_MS, this.over.signal);
      if (this.isOver) return this.resign();
      await this.renew();
    }
  }

  /** Extends the time for which the term is held, or ends it, or during an outage does neither. */
  async renew(): Promise<void> {
    try {
      const { mandate } = this;
      const renewal = await mandate.lease.renew();
      const check = renewal && (await this.etcd.transact({ compare: this.guardOf(mandate) }, RENEWAL_BUDGET_MS));
      if (!renewal || !check?.succeeded) return await this.regainOrResign(mandate);
      // etcd renews without a quorum. The read has one, and shows whether the member that renewed still led.
      if (check.header.raft_term === renewal.raftTerm) this.heldUntil = renewal.expiresAt - CLOCK_MARGIN_MS;
    } catch (error) {
      this.etcd.tolerateOutage(error);
    }
  }

  private get isOver(): boolean {
    return this.over.signal.aborted;
  }

  /** A transaction that does `success` only during this term. Its `conditions` must make it safe to repeat. */
  private async guarded(
    conditions: ICompare[],
    success: IRequestOp[],
    failure: IRequestOp[] = [],
  ): Promise<ITxnResponse> {
    if (this.isOver) throw new Deposed(`term ${this.epoch} is over`);
    const { mandate } = this;
    const transaction = {
      compare: [...this.guardOf(mandate), ...conditions],
      success,
      failure: [...failure, get(this.layout.leader)],
    };
    let attempts = 0;
    const reply = await this.etcd.call((client, options) => {
      attempts++;
      return client.kv.txn(transaction, options);
    });
    if (reply.succeeded || isHeldBy(mandate, rowsOf(reply).at(-1))) return reply;
    await this.regainOrResign(mandate);
    if (!this.isOver) throw new CoordinatorUnavailable(`the lease of term ${this.epoch} had run out`);
    // `Deposed` promises that nothing was written, and an attempt on another member may have been.
    if (attempts > 1) throw new CoordinatorUnavailable(`term ${this.epoch} ended while a write was in doubt`);
    throw new Deposed(`term ${this.epoch} is over`);
  }

  private guardOf({ revision, lease }: Mandate): ICompare[] {
    const key = this.layout.leader;
    return [
      { key, target: 'Create', result: 'Equal', create_revision: revision },
      // An etcd that was restored from a backup uses revisions again.
      { key, target: 'Lease', result: 'Equal', lease: lease.id },
    ];
  }

  /** For a mandate that etcd no longer knows. Everyone who finds that out shares one attempt. */
  private async regainOrResign(lost: Mandate): Promise<void> {
    if (this.isOver || lost !== this.mandate) return;
    this.heldUntil = 0;
    this.regaining ??= regainOffice(this.etcd, this.layout, lost, this.leasesInDoubt)
      .then((regained) => {
        if (!regained) void this.resign();
        else if (this.isOver) void regained.lease.revoke();
        else this.mandate = regained;
      })
      .finally(() => {
        this.regaining = undefined;
      });
    await this.regaining;
  }
}

function isHeldBy({ revision, lease }: Mandate, leader: IKeyValue | undefined): boolean {
  return leader?.create_revision === revision && leader.lease === lease.id;
}
