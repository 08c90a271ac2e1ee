import { EventEmitter, once } from 'node:events';
import {
  type Cluster,
  type ClusterMap,
  EMPTY_MAP,
  type ExportRules,
  primaries,
  primaryOf,
  type SlotId,
  Striping,
  serverNamed,
} from '@weft/cluster';
import type { Term } from '@weft/coordinator';
import { NfsError } from '@weft/nfs';
import { type AttachRequest, type GrantRequest, GrpcStatus, type Hello } from '@weft/proto';
import { Condition, type ServiceHost } from '@weft/runtime';
import { bytesOfBuffer } from '@weft/xdr';
import { type AttachCall, DataServerLink } from './data-server-link.ts';

export const LIVENESS_CHECK_MS = 250;
/** Counted in checks and not by the clock, so that a pause of this process does not cost every link. */
const SILENT_CHECKS_ALLOWED = 12;
/** How long the map may lag behind a server that control has just admitted. */
const MAP_PATIENCE_MS = 5000;

interface Events {
  /** `isRestart` when the server may have lost unstable writes since it was last attached. */
  attach: [link: DataServerLink, isRestart: boolean];
  lapse: [link: DataServerLink];
  map: [];
  grantRequest: [link: DataServerLink, request: GrantRequest];
}

export interface Space {
  readonly totalBytes: bigint;
  readonly freeBytes: bigint;
}

/** The cluster map, and the link to each data server in it. */
export class DataServers extends EventEmitter<Events> {
  map: ClusterMap = EMPTY_MAP;
  readonly striping: Striping;
  /** The latest link of each server, which may be closed. */
  private readonly links = new Map<string, DataServerLink>();
  private readonly changes = new Condition();

  constructor(
    private readonly cluster: Cluster,
    private readonly term: Term,
    private readonly terms: { readonly rules: ExportRules; readonly clientLeaseSeconds: number },
    private readonly host: ServiceHost,
  ) {
    super();
    this.striping = new Striping(cluster);
  }

  get attached(): DataServerLink[] {
    return [...this.links.values()].filter((link) => link.isOpen);
  }

  /** A server that is away keeps the figures that it last gave. Each file system counts once. */
  get space(): Space {
    const usages = primaries(this.map).flatMap((name) => this.links.get(name)?.usage ?? []);
    const disks = [...new Map(usages.map((usage) => [usage.fileSystem, usage])).values()];
    return {
      totalBytes: disks.reduce((sum, disk) => sum + BigInt(disk.totalBytes), 0n),
      freeBytes: disks.reduce((sum, disk) => sum + BigInt(disk.freeBytes), 0n),
    };
  }

  /** Throws DELAY when the server is not attached. */
  link(name: string): DataServerLink {
    const link = this.links.get(name);
    if (!link?.isOpen) throw new NfsError('DELAY');
    return link;
  }

  /** The names of the servers that hold a file's bytes from `start` up to `end`. */
  holdersOf(firstSlot: SlotId, start: bigint, end: bigint): string[] {
    return [...new Set(this.striping.slotsBetween(firstSlot, start, end).map((slot) => primaryOf(this.map, slot)))];
  }

  silences(): Record<string, number> {
    return Object.fromEntries(this.attached.map(({ name, silentChecks }) => [name, silentChecks * LIVENESS_CHECK_MS]));
  }

  setMap(map: ClusterMap): void {
    if (map.epoch <= this.map.epoch) return;
    this.map = map;
    for (const link of this.attached) link.outbox.next().map = map;
    this.changes.changed();
    this.emit('map');
  }

  untilPlaced(): Promise<boolean> {
    return this.changes.until(() => this.map.placements.length > 0, { signal: this.host.signal });
  }

  untilAllAttached(timeoutMs: number): Promise<boolean> {
    const allAttached = (): boolean => primaries(this.map).every((name) => this.links.get(name)?.usage);
    return this.changes.until(allAttached, { timeoutMs, signal: this.host.signal });
  }

  /** Serves one `Attach` call. */
  async accept(call: AttachCall): Promise<void> {
    const [first] = (await once(call, 'data')) as [AttachRequest];
    call.pause();
    const { hello } = first;
    const isListed = (): boolean =>
      this.map.placements.length > 0 && serverNamed(this.map, hello?.name ?? '')?.storeId === hello?.storeId;
    const patience = { timeoutMs: MAP_PATIENCE_MS, signal: this.host.signal };
    if (hello?.clusterId !== this.cluster.id || !(await this.changes.until(isListed, patience))) {
      call.emit('error', { code: GrpcStatus.UNAVAILABLE, details: 'the cluster map has no place for this server yet' });
    } else if (!call.cancelled && !this.host.signal.aborted) {
      const link = this.attach(hello, call);
      this.receive(link, first);
      call.on('data', (batch: AttachRequest) => this.receive(link, batch));
      for (const event of ['cancelled', 'end']) call.once(event, () => this.lose(link, 'its call ended'));
      call.resume();
    }
  }

  /** To be called every `LIVENESS_CHECK_MS`. */
  checkLiveness(): void {
    for (const link of this.attached)
      if (++link.silentChecks > SILENT_CHECKS_ALLOWED) this.lose(link, 'it went silent');
  }

  closeAll(): void {
    for (const link of this.attached) link.close('the metadata server is stopping');
  }

  private attach({ name, verifier }: Hello, call: AttachCall): DataServerLink {
    const link = new DataServerLink(name, bytesOfBuffer(verifier), call, this.host.log);
    const earlier = this.links.get(name);
    earlier?.surrender();
    if (earlier) this.emit('lapse', earlier);
    void link.lapsed.then(() => this.emit('lapse', link));
    this.links.set(name, link);
    Object.assign(link.outbox.next(), { map: this.map, welcome: { attachment: link.id, ...this.terms } });
    this.host.log.info({ server: name }, 'a data server attached');
    this.emit('attach', link, earlier !== undefined && earlier.verifier !== link.verifier);
    return link;
  }

  private receive(link: DataServerLink, { heartbeat, reports, grantRequests }: AttachRequest): void {
    if (!link.isOpen) return;
    if (heartbeat) {
      link.usage = heartbeat.usage ?? undefined;
      link.renew(heartbeat.sentAtMs, { isLeader: this.term.isHeld() });
      this.changes.changed();
    }
    for (const report of reports) link.receive(report);
    for (const request of grantRequests) this.emit('grantRequest', link, request);
  }

  private lose(link: DataServerLink, reason: string): void {
    if (link.isOpen && !this.host.signal.aborted)
      this.host.log.warn({ server: link.name, reason }, 'lost a data server');
    link.close(reason);
  }
}
