import { randomUUID } from 'node:crypto';
import { PeerClient, type SlotId } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import {
  type AttachRequest,
  type AttachResponseDraft,
  Batcher,
  type ClusterKey,
  type DataServerUsage,
  type GrantDraft,
  GrpcStatus,
  type OfferDraft,
  type OrderDraft,
  type Report,
  type ServerDuplexStream,
} from '@weft/proto';
import { type Deferred, deferred, ignore, type Logger, throttledWarning } from '@weft/runtime';

export const DATA_LEASE_MS = 2000;
/** Covers clocks that run at slightly different rates. */
export const DATA_LEASE_MARGIN_MS = 100;

export type AttachCall = ServerDuplexStream<AttachRequest, AttachResponseDraft>;
type Batch = AttachResponseDraft & { grants: GrantDraft[]; orders: OrderDraft[]; offers: OfferDraft[] };

/** Each has its own connection. A busy one is read no further, so copies must not share one with what cannot wait for them. */
export type Lane = 'io' | 'copies' | 'remoteCopies';

interface Awaited {
  readonly done: Deferred<void>;
  readonly onReport: (report: Report) => void;
}

/** One attachment of one data server. A server that attaches again has a new link, and has dropped this one's grants. */
export class DataServerLink {
  readonly id = randomUUID();
  readonly outbox: Batcher<Batch>;
  usage: DataServerUsage | undefined;
  isOpen = true;
  hasLapsed = false;
  private readonly lapse = deferred();
  private leaseEndsAtMs = 0;
  private lastOrderId = 0;
  private readonly awaited = new Map<number, Awaited>();
  private readonly peerClients = new Map<Lane, Promise<PeerClient>>();
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    readonly name: string,
    readonly storeId: string,
    /** The slots that it leads for as long as the link lasts. */
    readonly slots: readonly SlotId[],
    private readonly call: AttachCall,
    private readonly onLapse: () => void,
    log: Logger,
  ) {
    this.warn = throttledWarning(log);
    this.outbox = new Batcher<Batch>(
      () => ({ grants: [], orders: [], offers: [] }),
      (batch) => this.isOpen && call.write(batch),
    );
  }

  /** Resolves when the link is closed and the server can no longer be serving under its grants. */
  get lapsed(): Promise<void> {
    return this.lapse.promise;
  }

  renew(sentAtMs: number, { isLeader }: { isLeader: boolean }): void {
    if (isLeader) this.leaseEndsAtMs = performance.now() + DATA_LEASE_MS + DATA_LEASE_MARGIN_MS;
    this.outbox.next().renewal = { sentAtMs, leaseMs: isLeader ? DATA_LEASE_MS : 0 };
  }

  /** `onReport` is called in the order in which the server made its reports. Rejects with DELAY when none comes. */
  order(order: OrderDraft, onReport: (report: Report) => void = ignore): Promise<void> {
    if (!this.isOpen) return Promise.reject(new NfsError('DELAY'));
    this.lastOrderId = (this.lastOrderId + 1) >>> 0;
    const done = deferred();
    this.awaited.set(this.lastOrderId, { done, onReport });
    this.outbox.next().orders.push({ id: this.lastOrderId, ...order });
    return done.promise;
  }

  receive(report: Report): void {
    const awaited = this.awaited.get(report.id);
    if (!awaited) return;
    this.awaited.delete(report.id);
    if (report.error === '') {
      awaited.onReport(report);
      awaited.done.resolve();
    } else {
      this.warn({ server: this.name, cause: report.error }, 'a data server could not carry out an order');
      awaited.done.reject(new NfsError('DELAY'));
    }
  }

  /** The peer channel, which is connected at first use and closes with the link. */
  peer(address: string, key: ClusterKey, lane: Lane): Promise<PeerClient> {
    const known = this.peerClients.get(lane);
    if (known) return known;
    const forget = (): void => void this.peerClients.delete(lane);
    const connecting = PeerClient.connect(address, key).then(
      (client) => {
        client.connection.onClose(forget);
        if (!this.isOpen) client.connection.close();
        return client;
      },
      (error) => {
        forget();
        this.warn({ server: this.name, address, cause: error.message }, "cannot reach a data server's peer port");
        throw new NfsError('DELAY');
      },
    );
    this.peerClients.set(lane, connecting);
    return connecting;
  }

  close(reason: string): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.call.emit('error', { code: GrpcStatus.UNAVAILABLE, details: reason });
    for (const { done } of this.awaited.values()) done.reject(new NfsError('DELAY'));
    this.awaited.clear();
    for (const connecting of this.peerClients.values()) connecting.then((client) => client.connection.close(), ignore);
    setTimeout(() => this.surrender(), Math.max(0, this.leaseEndsAtMs - performance.now())).unref();
  }

  /** For a lease that has run out, or that the server has given up by saying hello again. */
  surrender(): void {
    this.close('the server attached again');
    if (this.hasLapsed) return;
    this.hasLapsed = true;
    this.onLapse();
    this.lapse.resolve();
  }
}
