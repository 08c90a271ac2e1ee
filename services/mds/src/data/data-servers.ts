import { EventEmitter, once } from 'node:events';
import {
  type Admission,
  type Cluster,
  type ClusterMap,
  type DataServer,
  EMPTY_MAP,
  primaries,
  type SlotId,
  Striping,
  serverNamed,
  slotsLedBy,
} from '@weft/cluster';
import type { Term } from '@weft/coordinator';
import { NfsError } from '@weft/nfs';
import { type AttachRequest, type GrantRequest, GrpcStatus, type Hello } from '@weft/proto';
import { Condition, type ServiceHost } from '@weft/runtime';
import { type Bytes, bufferOfBytes } from '@weft/xdr';
import { type AttachCall, DATA_LEASE_MARGIN_MS, DATA_LEASE_MS, DataServerLink } from './data-server-link.ts';

export const LIVENESS_CHECK_MS = 250;
/** Counted in checks and not by the clock, so that a pause of this process does not cost every link. */
const SILENT_CHECKS_ALLOWED = 12;
/** How long a hello waits for the map to list its server, and for other servers' leases on its slots to end. */
const WELCOME_PATIENCE_MS = 5000;

interface Events {
  attach: [];
  lapse: [link: DataServerLink];
  /** A slot has another primary. */
  primaries: [];
  /** What a client has moved directly since a data server last said. */
  traffic: [holder: bigint, readBytes: number, writtenBytes: number];
  grantRequest: [link: DataServerLink, request: GrantRequest];
}

export interface Space {
  readonly totalBytes: bigint;
  readonly freeBytes: bigint;
}

/** The cluster map, and the link to each data server in it. No two servers ever hold a lease on one slot. */
export class DataServers extends EventEmitter<Events> {
  map: ClusterMap = EMPTY_MAP;
  readonly striping: Striping;
  /** The latest link of each server, which may be closed. */
  private readonly links = new Map<string, DataServerLink>();
  /** For each slot, the latest link that led it. */
  private readonly leaders: (DataServerLink | undefined)[] = [];
  /** The check at which each server was last heard from in this term. */
  private readonly heardAt = new Map<string, number>();
  /** The check from which each server could have attached. */
  private readonly listedAt = new Map<string, number>();
  private checks = 0;
  private readonly earlierLeasesEndAtMs = performance.now() + DATA_LEASE_MS + DATA_LEASE_MARGIN_MS;
  private readonly changes = new Condition();

  constructor(
    private readonly cluster: Cluster,
    private readonly term: Term,
    private terms: { readonly rules: Admission; readonly clientLeaseSeconds: number },
    private readonly host: ServiceHost,
  ) {
    super();
    this.striping = new Striping(cluster);
  }

  get attached(): DataServerLink[] {
    return [...this.links.values()].filter((link) => link.isOpen);
  }

  /** What files can take. Each file system counts once, and a server that is away keeps the figures that it last gave. */
  get space(): Space {
    const names = new Set(this.map.placements.flatMap(({ targets }) => targets));
    const usages = [...names].flatMap((name) => this.links.get(name)?.usage ?? []);
    const disks = [...new Map(usages.map((usage) => [usage.fileSystem, usage])).values()];
    const copies = BigInt(this.map.placements[0]?.targets.length || 1);
    return {
      totalBytes: disks.reduce((sum, disk) => sum + BigInt(disk.totalBytes), 0n) / copies,
      freeBytes: disks.reduce((sum, disk) => sum + BigInt(disk.freeBytes), 0n) / copies,
    };
  }

  /** Throws DELAY when no attached server leads the slot. */
  leaderOf(slot: SlotId): DataServerLink {
    const link = this.attachedLeaderOf(slot);
    if (!link) throw new NfsError('DELAY');
    return link;
  }

  attachedLeaderOf(slot: SlotId): DataServerLink | undefined {
    const link = this.leaders[slot];
    return link?.isOpen ? link : undefined;
  }

  leadersOf(slots: readonly SlotId[]): DataServerLink[] {
    return [...new Set(slots.map((slot) => this.leaderOf(slot)))];
  }

  /** For each server of the map, the milliseconds since it was last heard from, or since it could first have been. */
  silences(): Record<string, number> {
    return Object.fromEntries(this.map.servers.map(({ name }) => [name, this.silentChecks(name) * LIVENESS_CHECK_MS]));
  }

  setMap(map: ClusterMap): void {
    if (map.epoch <= this.map.epoch) return;
    const before = this.map;
    this.map = map;
    for (const { name } of map.servers)
      if (before.placements.length === 0 || !serverNamed(before, name)) this.listedAt.set(name, this.checks);
    for (const link of this.attached) {
      const isSameStore = serverNamed(map, link.name)?.storeId === link.storeId;
      if (isSameStore && slotsLedBy(map, link.name).join() === link.slots.join()) link.outbox.next().map = map;
      else link.close('its slots have changed');
    }
    this.changes.changed();
    if (map.placements.some(({ primary }, slot) => primary !== before.placements[slot]?.primary))
      this.emit('primaries');
  }

  admit(rules: Admission): void {
    this.terms = { ...this.terms, rules };
    for (const link of this.attached) link.outbox.next().rules = rules;
  }

  tellOfEviction(owner: Bytes): void {
    for (const link of this.attached) {
      const batch = link.outbox.next();
      batch.evictedOwners = [...(batch.evictedOwners ?? []), bufferOfBytes(owner)];
    }
  }

  untilPlaced(): Promise<boolean> {
    return this.changes.until(() => this.map.placements.length > 0, { signal: this.host.signal });
  }

  /** Or, at the latest, until a server that stays away can no longer be serving under the last term's grants. */
  untilAllAttached(): Promise<boolean> {
    const timeoutMs = Math.max(DATA_LEASE_MS / 4, this.earlierLeasesEndAtMs - performance.now() + LIVENESS_CHECK_MS);
    const allAttached = (): boolean =>
      this.earlierLeasesAreOver() && primaries(this.map).every((name) => this.links.get(name)?.usage);
    return this.changes.until(allAttached, { timeoutMs, signal: this.host.signal });
  }

  /** A server whose slots change attaches anew. This waits for those that are doing so, and not for those that are lost. */
  untilReattached(): Promise<boolean> {
    const isSettled = ({ name }: DataServer): boolean =>
      this.links.get(name)?.isOpen === true || this.silentChecks(name) > SILENT_CHECKS_ALLOWED;
    const patience = { timeoutMs: WELCOME_PATIENCE_MS, signal: this.host.signal };
    return this.changes.until(() => this.map.servers.every(isSettled), patience);
  }

  /** Resolves to whether, within the time, a server that has just been heard from is at each of the NFS addresses. */
  untilServing(addresses: readonly string[], timeoutMs: number): Promise<boolean> {
    const isServing = ({ name, nfsAddress }: DataServer, address: string): boolean =>
      nfsAddress === address && this.links.get(name)?.isOpen === true && this.silentChecks(name) <= 1;
    const allServe = (): boolean =>
      addresses.every((address) => this.map.servers.some((server) => isServing(server, address)));
    return this.changes.until(allServe, { timeoutMs, signal: this.host.signal });
  }

  /** Serves one `Attach` call. */
  async accept(call: AttachCall): Promise<void> {
    const [first] = (await once(call, 'data')) as [AttachRequest];
    call.pause();
    const { hello } = first;
    if (hello?.clusterId !== this.cluster.id || !(await this.untilWelcome(hello, call))) {
      call.emit('error', { code: GrpcStatus.UNAVAILABLE, details: 'the cluster map has no place for this server yet' });
      return;
    }
    const link = this.attach(hello, call);
    this.receive(link, first);
    call.on('data', (batch: AttachRequest) => this.receive(link, batch));
    for (const event of ['cancelled', 'end']) call.once(event, () => this.lose(link, 'its call ended'));
    call.resume();
  }

  /** To be called every `LIVENESS_CHECK_MS`. */
  checkLiveness(): void {
    this.checks++;
    for (const link of this.attached)
      if (this.silentChecks(link.name) > SILENT_CHECKS_ALLOWED) this.lose(link, 'it went silent');
    this.changes.changed();
  }

  closeAll(): void {
    for (const link of this.attached) link.close('the metadata server is stopping');
  }

  private async untilWelcome({ name, storeId }: Hello, call: AttachCall): Promise<boolean> {
    const { signal } = this.host;
    const patience = { timeoutMs: WELCOME_PATIENCE_MS, signal };
    const isListed = (): boolean => this.map.placements.length > 0 && serverNamed(this.map, name)?.storeId === storeId;
    if (!(await this.changes.until(isListed, patience)) || call.cancelled) return false;

    // A server says hello only when it has dropped all that its last attachment gave it, in this term or another.
    // Another store under the same name is another process, which may still be serving.
    const earlier = this.links.get(name);
    if (earlier?.storeId === storeId) earlier.surrender();
    this.heardAt.set(name, this.checks);
    this.changes.changed();
    const mayLead = (): boolean => {
      if (call.cancelled) return true;
      this.heardAt.set(name, this.checks);
      return (
        this.earlierLeasesAreOver() && slotsLedBy(this.map, name).every((slot) => this.leaders[slot]?.hasLapsed ?? true)
      );
    };
    return (
      (await this.changes.until(mayLead, patience)) && mayLead() && isListed() && !call.cancelled && !signal.aborted
    );
  }

  private earlierLeasesAreOver(): boolean {
    return (
      performance.now() >= this.earlierLeasesEndAtMs || this.map.servers.every(({ name }) => this.heardAt.has(name))
    );
  }

  private attach({ name, storeId }: Hello, call: AttachCall): DataServerLink {
    const onLapse = (): void => {
      this.emit('lapse', link);
      this.changes.changed();
    };
    this.links.get(name)?.close('the server attached again');
    const link: DataServerLink = new DataServerLink(
      name,
      storeId,
      slotsLedBy(this.map, name),
      call,
      onLapse,
      this.host.log,
    );
    this.links.set(name, link);
    for (const slot of link.slots) this.leaders[slot] = link;
    Object.assign(link.outbox.next(), { map: this.map, welcome: { attachment: link.id, ...this.terms } });
    this.host.log.info({ server: name, slots: link.slots.length }, 'a data server attached');
    this.emit('attach');
    return link;
  }

  private receive(link: DataServerLink, { heartbeat, reports, grantRequests }: AttachRequest): void {
    if (!link.isOpen) return;
    if (heartbeat) {
      this.heardAt.set(link.name, this.checks);
      link.usage = heartbeat.usage ?? undefined;
      link.renew(heartbeat.sentAtMs, { isLeader: this.term.isHeld() });
      for (const { holder, traffic } of heartbeat.clients)
        this.emit('traffic', BigInt(holder), Number(traffic?.readBytes ?? 0), Number(traffic?.writtenBytes ?? 0));
      this.changes.changed();
    }
    for (const report of reports) link.receive(report);
    for (const request of grantRequests) this.emit('grantRequest', link, request);
  }

  private silentChecks(name: string): number {
    return this.checks - Math.max(this.heardAt.get(name) ?? 0, this.listedAt.get(name) ?? 0);
  }

  private lose(link: DataServerLink, reason: string): void {
    if (link.isOpen && !this.host.signal.aborted)
      this.host.log.warn({ server: link.name, reason }, 'lost a data server');
    link.close(reason);
  }
}
