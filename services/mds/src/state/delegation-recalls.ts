import type { Filehandles, FileId } from '@weft/cluster';
import type { Client } from '@weft/nfs-server';
import { ignore, RecentCache, resolvesWithin, type ServiceHost } from '@weft/runtime';
import { textOfBytes } from '@weft/xdr';
import type { MetadataStore } from '../store/metadata-store.ts';
import { Contended } from './contention.ts';
import type { DelegationTable } from './delegation-table.ts';
import type { Opens } from './opens.ts';
import { type DelegationState, type StateTable, stateidOf } from './state-table.ts';

/** A file that was recalled is not delegated again for this long. */
const BACK_OFF_MS = 30_000;
const REMEMBERED_RECALLS = 65_536;
const FIRST_RETRY_MS = 20;
const TICK_MS = 500;
/** A client that is still writing gets up to this many leases. */
const MOST_LEASES = 3;

interface Parts {
  readonly store: MetadataStore;
  readonly states: StateTable;
  readonly table: DelegationTable;
  readonly opens: Opens;
  readonly handles: Filehandles;
  readonly leaseSeconds: number;
  /** False while clients cannot be answered, or grace may refuse the locks that they must send first. */
  canBeReturned(): boolean;
}

/** Takes delegations back (RFC 8881 §10.4.4 to §10.4.6). */
export class DelegationRecalls {
  readonly outcomes = { returned: 0, revoked: 0 };
  private readonly recalledAtMs = new RecentCache<FileId, number>(REMEMBERED_RECALLS);

  constructor(
    private readonly parts: Parts,
    private readonly host: ServiceHost,
  ) {}

  isContended(file: FileId): boolean {
    return performance.now() - (this.recalledAtMs.get(file) ?? Number.NEGATIVE_INFINITY) < BACK_OFF_MS;
  }

  /**
   * Throws unless `client` may read or change the file without another's delegation becoming untrue, and recalls those.
   * A reclaim does not wait for other reclaims.
   */
  requireNone(client: Client, file: FileId, mode: 'read' | 'write', isReclaim = false): void {
    if (!isReclaim) this.parts.table.requireNoReclaim(client, file, mode);
    const against = this.parts.table.against(client, file, mode);
    if (against.length > 0) throw new Contended(Promise.all(against.map((each) => this.recall(each))));
  }

  /** Resolves when the delegation has ended. */
  recall(delegation: DelegationState): Promise<void> {
    this.recalledAtMs.set(delegation.file, performance.now());
    if (delegation.standing === 'held') {
      delegation.standing = 'recalled';
      void this.notify(delegation);
      this.enforce(delegation).catch(ignore);
    }
    return delegation.ended.promise;
  }

  /** For DELEGRETURN, and for a client that has gone. */
  async takeBack(delegation: DelegationState): Promise<void> {
    const { states, table, opens } = this.parts;
    const { standing, client, file } = delegation;
    states.remove(delegation);
    if (standing === 'revoked') client.revokedDelegations--;
    if (standing === 'revoked' || standing === 'returned') return delegation.ended.promise;
    if (standing === 'recalled') this.outcomes[client.isGone ? 'revoked' : 'returned']++;
    delegation.standing = 'returned';
    [delegation.heir] = opens.of(client, file).sort((a, b) => b.reservation.modes.access - a.reservation.modes.access);
    table.unmark(delegation);
    await this.end(delegation);
  }

  /** A callback can overtake the reply that granted the delegation, so any answer but OK is a reason to call again. */
  private async notify(delegation: DelegationState): Promise<void> {
    const { client, file, reference, ended } = delegation;
    const args = { stateid: stateidOf(delegation), truncate: false, filehandle: this.parts.handles.handleOf(file) };
    for (let retryMs = FIRST_RETRY_MS; this.isAwaited(delegation); retryMs = Math.min(2 * retryMs, 2 * TICK_MS)) {
      if ((await client.callBack('CB_RECALL', args, [reference])) === 'OK') return;
      await resolvesWithin(ended.promise, retryMs);
    }
  }

  /** Time is counted in ticks, so that a pause of this server is not held against the client. */
  private async enforce(delegation: DelegationState): Promise<void> {
    const { client, ended, isWrite } = delegation;
    const written = (): number => client.traffic.direct.writtenBytes + client.traffic.throughMds.writtenBytes;
    for (let leases = 0, before = -1; leases < (isWrite ? MOST_LEASES : 1) && before !== written(); leases++) {
      before = written();
      for (let leftMs = this.parts.leaseSeconds * 1000; leftMs > 0; ) {
        await resolvesWithin(ended.promise, TICK_MS);
        if (!this.isAwaited(delegation)) return;
        if (this.parts.canBeReturned()) leftMs -= TICK_MS;
      }
    }
    await this.revoke(delegation);
  }

  private async revoke(delegation: DelegationState): Promise<void> {
    const { store, states, table } = this.parts;
    const { client, file } = delegation;
    this.host.log.warn({ client: textOfBytes(client.owner), address: client.address, file }, 'revoking a delegation');
    this.outcomes.revoked++;
    delegation.standing = 'revoked';
    // NFSv4.0 has no way to free a stateid.
    if (client.kind === 'sessions') client.revokedDelegations++;
    else states.remove(delegation);
    table.unmark(delegation);
    // Were the file given to others first, a crash could let the client reclaim it over their changes.
    await store.durable();
    await this.end(delegation);
  }

  private async end(delegation: DelegationState): Promise<void> {
    await this.parts.opens.surrender(delegation);
    this.parts.table.remove(delegation);
    delegation.ended.resolve();
  }

  private isAwaited({ standing }: DelegationState): boolean {
    return standing === 'recalled' && !this.host.signal.aborted;
  }
}
