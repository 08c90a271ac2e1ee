import type { SlotId } from '@weft/cluster';
import { NfsError, statusOfNumber } from '@weft/nfs';
import {
  type AttachRequestDraft,
  type AttachResponse,
  Batcher,
  type ClientDuplexStream,
  type Grant,
  type GrantRequestDraft,
  type ReportDraft,
} from '@weft/proto';
import { type Deferred, deferred } from '@weft/runtime';

export type AttachCall = ClientDuplexStream<AttachRequestDraft, AttachResponse>;
type Batch = AttachRequestDraft & { grantRequests: GrantRequestDraft[]; reports: ReportDraft[] };

/** One call to the active metadata server, and the authority that comes with it. */
export class Attachment {
  /** The name that the metadata server gave the call. */
  id = '';
  /** The slots that this server leads. */
  slots: ReadonlySet<SlotId> = new Set();
  hasEnded = false;
  private leaseEndsAtMs = 0;
  private lastRequestId = 0;
  private readonly requests = new Map<number, Deferred<Grant>>();
  readonly outbox: Batcher<Batch>;

  constructor(call: AttachCall) {
    this.outbox = new Batcher<Batch>(
      () => ({ grantRequests: [], reports: [] }),
      (batch) => this.hasEnded || call.write(batch),
    );
  }

  get isLeased(): boolean {
    return !this.hasEnded && performance.now() < this.leaseEndsAtMs;
  }

  renewUntil(endsAtMs: number): void {
    this.leaseEndsAtMs = Math.max(this.leaseEndsAtMs, endsAtMs);
  }

  /** Rejects with the metadata server's refusal, or with DELAY when the call ends first. */
  ask(request: GrantRequestDraft): Promise<Grant> {
    if (this.hasEnded) return Promise.reject(new NfsError('DELAY'));
    this.lastRequestId = (this.lastRequestId + 1) >>> 0;
    const answer = deferred<Grant>();
    this.requests.set(this.lastRequestId, answer);
    this.outbox.next().grantRequests.push({ ...request, id: this.lastRequestId });
    return answer.promise;
  }

  answer(grant: Grant): void {
    const request = this.requests.get(grant.id);
    this.requests.delete(grant.id);
    const status = statusOfNumber(grant.status);
    if (status === 'OK') request?.resolve(grant);
    else request?.reject(new NfsError(status));
  }

  end(): void {
    this.hasEnded = true;
    for (const request of this.requests.values()) request.reject(new NfsError('DELAY'));
    this.requests.clear();
  }
}
