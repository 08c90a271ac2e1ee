import type { Admission, ClusterMap, SlotId } from '@weft/cluster';
import {
  type AttachResponse,
  type ClusterKey,
  CouplingService,
  type DataServerUsageDraft,
  GrpcConnection,
  grpcCause,
  type HelloDraft,
  type Offer,
} from '@weft/proto';
import { Condition, ignore, type ServiceHost, SetupError, sleep, Teardown, throttledWarning } from '@weft/runtime';
import { type Bytes, bytesOfBuffer } from '@weft/xdr';
import { type AttachCall, Attachment } from './attachment.ts';
import type { ClientTraffic } from './client-traffic.ts';
import { OutdatedMap } from './copies/holdings.ts';
import type { Orders } from './orders.ts';
import type { ServedFiles } from './served-files.ts';

const HEARTBEAT_MS = 250;
const STUCK_MS = 5000;
const RETRY_MS = 100;

export interface LinkOptions {
  readonly key: ClusterKey;
  readonly hello: HelloDraft;
  readonly files: ServedFiles;
  readonly orders: Orders;
  usage(): DataServerUsageDraft;
  isDiskStuck(): boolean;
  /** Prepares the slots that the map gives this server, and returns them. */
  onMap(map: ClusterMap): Promise<SlotId[]>;
  onWelcome(clientLeaseSeconds: number): Promise<void>;
  onAdmission(admission: Admission): void;
  onEvicted(owner: Bytes): void;
  onOffer(offer: Offer): void;
  takeTraffic: ClientTraffic['take'];
}

/** Keeps a data server attached to the active metadata server. */
export class MdsLink {
  private attachment: Attachment | undefined;
  private address = '';
  private call: AttachCall | undefined;
  private readonly changes = new Condition();

  constructor(
    private readonly options: LinkOptions,
    private readonly host: ServiceHost,
  ) {}

  /** The attachment under which I/O may be served now. */
  get leased(): Attachment | undefined {
    return this.attachment?.isLeased ? this.attachment : undefined;
  }

  waitForLease(timeoutMs?: number): Promise<boolean> {
    return this.changes.until(() => this.leased !== undefined, { timeoutMs, signal: this.host.signal });
  }

  follow(address: string): void {
    if (address === this.address) return;
    this.address = address;
    this.call?.cancel();
    this.changes.changed();
  }

  async run(): Promise<void> {
    const { log, signal } = this.host;
    const warn = throttledWarning(log);
    signal.addEventListener('abort', () => this.call?.cancel());
    await this.changes.until(() => this.address !== '', { signal });
    while (!signal.aborted) {
      const { address } = this;
      try {
        if (this.options.isDiskStuck()) throw new Error("this server's disk does not answer");
        await GrpcConnection.with(address, this.options.key, async (connection) => {
          if (address === this.address && !signal.aborted) await this.attach(connection);
        });
      } catch (error) {
        if (error instanceof StoreFault) throw error;
        const isNews = !signal.aborted && address === this.address;
        if (isNews) warn({ address, cause: grpcCause(error) }, 'waiting for the metadata server');
      }
      await sleep(RETRY_MS, signal);
    }
  }

  private attach(connection: GrpcConnection): Promise<void> {
    return Teardown.around(async (teardown) => {
      const call = connection.client(CouplingService).Attach(connection.metadata).on('error', ignore);
      const attachment = new Attachment(call);
      this.call = call;
      this.attachment = attachment;
      teardown.defer(() => {
        attachment.end();
        this.options.files.surrender();
        call.cancel();
      });
      let busySinceMs: number | undefined;
      const beat = (): void => {
        // A server that is stuck on its disk can serve nothing, and must not look alive.
        if (busySinceMs !== undefined && performance.now() - busySinceMs > STUCK_MS) return;
        if (this.options.isDiskStuck()) return;
        const clients = this.options.takeTraffic();
        attachment.outbox.next().heartbeat = { sentAtMs: performance.now(), usage: this.options.usage(), clients };
      };
      attachment.outbox.next().hello = this.options.hello;
      beat();
      teardown.every(HEARTBEAT_MS, beat);
      for await (const batch of call) {
        busySinceMs = performance.now();
        await this.receive(attachment, batch);
        busySinceMs = undefined;
      }
    });
  }

  private async receive(
    attachment: Attachment,
    { welcome, map, rules, renewal, grants, orders, offers, evictedOwners }: AttachResponse,
  ): Promise<void> {
    if (map) {
      const slots = await this.options.onMap(map).catch((error) => {
        if (error instanceof OutdatedMap) throw error;
        if (error instanceof SetupError) throw new StoreFault(error.message);
        throw new StoreFault(`cannot prepare the slot folders (${grpcCause(error)}); check the disk of --data`);
      });
      attachment.slots = new Set(slots);
    }
    const admission = rules ?? welcome?.rules;
    if (admission) this.options.onAdmission(admission);
    if (welcome) {
      attachment.id = welcome.attachment;
      await this.options.onWelcome(welcome.clientLeaseSeconds);
      this.host.log.info({ address: this.address, slots: attachment.slots.size }, 'attached to the metadata server');
    }
    for (const owner of evictedOwners) this.options.onEvicted(bytesOfBuffer(owner));
    for (const offer of offers) this.options.onOffer(offer);
    for (const order of orders) this.options.orders.carryOut(order, attachment);
    for (const grant of grants) attachment.answer(grant);
    if (renewal) {
      attachment.renewUntil(renewal.sentAtMs + renewal.leaseMs);
      this.changes.changed();
    }
  }
}

/** The one failure of an attachment that trying again does not mend. */
class StoreFault extends SetupError {}
