import type { Filehandles, FileId } from '@weft/cluster';
import type { Term } from '@weft/coordinator';
import { hasStatus, NfsError, type ReferringCalls, type Stateid, type Status, type WriteOutcome } from '@weft/nfs';
import type { Client, Compound } from '@weft/nfs-server';
import { errorMessage, ignore, Quota, type ServiceHost, sleep } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Relay } from '../data/relay.ts';
import type { StateTable } from '../state/state-table.ts';
import type { Transfer } from './transfer.ts';

const MiB = 2n ** 20n;
/** Up to this, a transfer is done before the reply. It is also all that one does which the bounds keep out. */
const SMALL_BYTES = 16n * MiB;
/** A transfer that must be synchronous begins no piece after this long, and its count is then short. */
const SYNCHRONOUS_MS = 2000;
/** Longer than a fail-over, or the restart of a server with the only copy. */
const PATIENCE_MS = 60_000;
const MOST_KEPT_CANCELLED = 1024;
const CALLBACK_RETRY_MS = 1000;
/** A client that keeps answering DELAY is called ever less often, down to this. Giving up would leave Linux waiting. */
const LONGEST_RETRY_MS = 30_000;

/** A COPY or a WRITE_SAME that goes on after its reply. */
export interface Offload {
  /** The `other` part of its stateid. */
  readonly id: Bytes;
  readonly client: Client;
  readonly transfer: Transfer;
  readonly startedAtMs: number;
  readonly stop: AbortController;
  /** Resolves when nothing of it runs any more. */
  ended: Promise<void>;
  /** Undefined while it runs. */
  status: Status | undefined;
  cancelledBy: 'client' | 'administrator' | undefined;
}

interface Parts {
  readonly states: StateTable;
  readonly relay: Relay;
  readonly handles: Filehandles;
  readonly term: Term;
}

/** Runs transfers for clients, before or after the reply (RFC 7862 §4.8). An offload ends with its client or this term. */
export class Offloads {
  readonly outcomes = { synchronous: 0, finished: 0, cancelled: 0, failed: 0 };
  private readonly offloads = new Map<Bytes, Offload>();
  /** Those that run, or whose end their client has yet to hear of. */
  private readonly pending = new Set<Offload>();
  private readonly quota = new Quota({ total: 'maxCopies', perClient: 'maxCopiesPerClient' });

  constructor(
    private readonly parts: Parts,
    private readonly host: ServiceHost,
  ) {
    host.signal.addEventListener('abort', () => {
      for (const { stop } of this.offloads.values()) stop.abort();
    });
  }

  get running(): Offload[] {
    return [...this.pending].filter(({ status }) => status === undefined);
  }

  /** It closes the transfer's source, sooner or later. */
  async carryOut(
    { client, reference }: Compound,
    transfer: Transfer,
    mustBeSynchronous: boolean,
  ): Promise<WriteOutcome> {
    const { source, length } = transfer.order;
    const mayGoOn = (): boolean => !mustBeSynchronous && length > SMALL_BYTES && this.hasRoomFor(client);
    let offload: Offload | undefined;
    try {
      // If the data servers cannot read from another server, the reply is to say so, and the client copies by itself.
      if (source.server && mayGoOn()) await this.runBriefly(transfer, 1n);
      if (mayGoOn()) {
        offload = this.start(client, transfer, reference);
        return { ...this.outcomeOf(0n), offload: stateidOf(offload) };
      }
      await this.runBriefly(transfer, mustBeSynchronous ? length : SMALL_BYTES);
      this.outcomes.synchronous++;
      return this.outcomeOf(transfer.done);
    } finally {
      if (!offload) source.close?.();
    }
  }

  find(client: Client, { seqid, other }: Stateid, file: FileId): Offload {
    const offload = this.offloads.get(other);
    if (offload?.client !== client || offload.transfer.order.file !== file || seqid !== 1)
      throw new NfsError('BAD_STATEID');
    return offload;
  }

  /** Resolves when the servers have stopped. */
  cancel(offload: Offload, by: NonNullable<Offload['cancelledBy']>): Promise<void> {
    offload.cancelledBy = by;
    offload.stop.abort();
    return by === 'client' ? offload.ended.then(() => this.settle(offload)) : offload.ended;
  }

  async release(client: Client): Promise<void> {
    const held = this.of(client);
    await Promise.all(held.map((offload) => this.cancel(offload, 'client')));
    for (const { id } of held) this.offloads.delete(id);
  }

  private of(client: Client): Offload[] {
    return [...this.offloads.values()].filter((offload) => offload.client === client);
  }

  /** Linux never asks how an offload is doing, so one that cannot be called back would wait for ever. */
  private hasRoomFor(client: Client): boolean {
    return client.hasBackchannel && !client.isGone && this.quota.allows(client);
  }

  private settle(offload: Offload): void {
    if (this.pending.delete(offload)) this.quota.add(offload.client, -1);
  }

  /** As with a WRITE, a failure after some bytes is a short count, and the next request meets it. */
  private async runBriefly(transfer: Transfer, upTo: bigint): Promise<void> {
    await transfer
      .run({ upTo, signal: AbortSignal.timeout(SYNCHRONOUS_MS), patienceMs: SYNCHRONOUS_MS })
      .catch((error) => {
        if (transfer.done === 0n || !(error instanceof NfsError)) throw error;
      });
  }

  private start(client: Client, transfer: Transfer, reference: ReferringCalls): Offload {
    const offload: Offload = {
      ...{ id: this.parts.states.newId(), client, transfer, startedAtMs: Date.now(), stop: new AbortController() },
      ...{ ended: Promise.resolve(), status: undefined, cancelledBy: undefined },
    };
    // The oldest that their client has cancelled need no longer be there to be asked about.
    const forgettable = [...this.offloads.values()].filter((each) => !this.pending.has(each));
    for (const { id } of forgettable.slice(0, -MOST_KEPT_CANCELLED)) this.offloads.delete(id);
    this.offloads.set(offload.id, offload);
    this.pending.add(offload);
    this.quota.add(client, 1);
    offload.ended = this.run(offload);
    offload.ended
      .then(() => this.report(offload, reference))
      .catch(ignore)
      .then(() => this.settle(offload));
    return offload;
  }

  private async run(offload: Offload): Promise<void> {
    const { transfer, stop } = offload;
    const pace = { upTo: transfer.length, signal: stop.signal, patienceMs: PATIENCE_MS };
    const failure = await transfer.run(pace).then(ignore, (error: unknown) => error);
    transfer.order.source.close?.();
    const isCancelled = offload.cancelledBy !== undefined && transfer.done < transfer.length;
    this.outcomes[isCancelled ? 'cancelled' : failure ? 'failed' : 'finished']++;
    // After OK and a short count, `cp` would only ask for the rest.
    if (isCancelled) offload.status = offload.cancelledBy === 'client' ? 'OK' : 'IO';
    else offload.status = failure ? statusAtEnd(failure) : 'OK';
    if (failure && !stop.signal.aborted)
      this.host.log.warn({ file: transfer.order.file, cause: errorMessage(failure) }, 'a copy failed');
  }

  /** Until the client has answered. One whose backchannel is down is asked to bind another by its next SEQUENCE. */
  private async report(offload: Offload, reference: ReferringCalls): Promise<void> {
    const { client, transfer, status = 'OK' } = offload;
    const { signal } = this.host;
    const subject = { filehandle: this.parts.handles.handleOf(transfer.order.file), stateid: stateidOf(offload) };
    for (let retryMs = CALLBACK_RETRY_MS; ; await sleep(retryMs, signal)) {
      if (signal.aborted || client.isGone || offload.cancelledBy === 'client') return;
      if (!this.parts.term.isHeld()) continue;
      const end = status === 'OK' ? { status, ...this.outcomeOf(transfer.done) } : { status, count: transfer.done };
      const answer = await client.callBack('CB_OFFLOAD', { ...subject, end }, [reference]);
      if (answer === 'DELAY') retryMs = Math.min(retryMs * 1.5, LONGEST_RETRY_MS);
      else if (answer !== undefined && !UNDELIVERED.includes(answer)) return void this.offloads.delete(offload.id);
    }
  }

  private outcomeOf(count: bigint): WriteOutcome {
    return { offload: undefined, count, stability: 'fileSync', verifier: this.parts.relay.verifier };
  }
}

/** The answers of CB_SEQUENCE, after which the client has not seen the callback itself. */
const UNDELIVERED: readonly Status[] = ['BADSESSION', 'BADSLOT', 'SEQ_MISORDERED', 'RETRY_UNCACHED_REP'];

function stateidOf({ id }: Offload): Stateid {
  return { seqid: 1, other: id };
}

/** Most statuses would have a client repeat or recover something, which makes no sense once the request is over. */
function statusAtEnd(failure: unknown): Status {
  const isTelling = hasStatus(failure, 'NOSPC', 'FBIG', 'STALE', 'OFFLOAD_DENIED', 'PARTNER_NO_AUTH');
  return isTelling ? failure.status : 'IO';
}
