import type { FileId } from '@weft/cluster';
import { NfsError, SHARE } from '@weft/nfs';
import type { Applicant, Client } from '@weft/nfs-server';
import { Condition, type ServiceHost } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { MetadataStore } from '../store/metadata-store.ts';
import { type ClientRecord, clients, leaseSeconds, marks, totals } from '../store/schema.ts';
import type { ShareModes } from './share-table.ts';

/** The kinds of state that can conflict with a new request. */
export const MARKS = { locks: 1, denyModes: 2 } as const;
export type Mark = keyof typeof MARKS;

export const GRACE_MODES = ['selective', 'strict'] as const;

export interface RecoverySettings {
  readonly leaseSeconds: number;
  readonly grace: (typeof GRACE_MODES)[number];
}

/** Lets a client that was just about to renew its lease still find the server in grace. */
const GRACE_SLACK_MS = 1500;
const RECLAIM_PAUSE_MS = 2000;
const TICK_MS = 250;
const EVERY = Number.MAX_SAFE_INTEGER;

/**
 * The grace period after a restart (RFC 8881 §8.4.2), and the records that make it safe (§8.4.3).
 *
 * Locks and deny modes leave a mark on their file, and only requests that could conflict with those wait. A plain
 * open leaves none, so during grace an older file gets no new deny mode and is not destroyed.
 */
export class Recovery {
  /** True until conflicting requests may be served. Reclaims stop a moment earlier. */
  isInGrace: boolean;
  private acceptsReclaims: boolean;
  /** The clients of the last run that have not finished their reclaims. */
  private readonly awaited: Map<Bytes, ClientRecord>;
  /** Those of them that have state again, and have no way to say that they have finished. */
  private readonly returned = new Set<Bytes>();
  private readonly earlierMarks: Map<FileId, number>;
  private readonly marks = new Map<FileId, number>();
  private readonly firstNewFile: number;
  readonly graceSeconds: number;
  /** The clock of grace. It stands while this process is paused, and while clients cannot reclaim for another reason. */
  private answeringMs = 0;
  private lastReclaimAtMs = Number.NEGATIVE_INFINITY;
  private readonly changes = new Condition();

  constructor(
    private readonly store: MetadataStore,
    private readonly settings: RecoverySettings,
  ) {
    this.awaited = new Map(store.list(clients, '', EVERY));
    this.earlierMarks = new Map(store.list(marks, 0 as FileId, EVERY));
    this.firstNewFile = store.get(totals, undefined)?.nextFileId ?? 0;
    this.isInGrace = this.acceptsReclaims = this.awaited.size > 0;
    this.graceSeconds = Math.max(settings.leaseSeconds, store.get(leaseSeconds, undefined) ?? 0);
    this.recordLease(this.graceSeconds);
  }

  /** Resolves when grace is over: when every client is back, or has had a lease's time to come. */
  async runGrace(canReclaim: () => boolean, { log, signal }: ServiceHost): Promise<void> {
    if (this.isInGrace)
      log.info(
        { clients: this.awaited.size, seconds: this.graceSeconds },
        'waiting for clients to reclaim their state',
      );
    const allAreBack = (timeoutMs: number): Promise<boolean> =>
      this.changes.until(() => this.awaited.size === 0, { timeoutMs, signal });
    const leaseEndsAtMs = this.graceSeconds * 1000 + GRACE_SLACK_MS;
    // A client with much to reclaim gets up to a second lease, for as long as it keeps at it.
    const endsAtMs = (): number =>
      Math.min(
        Math.max(leaseEndsAtMs, this.lastReclaimAtMs + RECLAIM_PAUSE_MS),
        leaseEndsAtMs + this.graceSeconds * 1000,
      );
    while (!signal.aborted && this.answeringMs < endsAtMs() && !(await allAreBack(TICK_MS)))
      if (canReclaim()) this.answeringMs += TICK_MS;
    if (signal.aborted) return;
    this.acceptsReclaims = false;
    // Before others can take what an absent client held, it must be certain never to reclaim that.
    const absent = this.awaitedOwners.filter((owner) => !this.returned.has(owner));
    for (const owner of absent) this.store.transact((transaction) => transaction.delete(clients, owner));
    await this.store.durable();
    if (this.isInGrace) log.info({ absentClients: absent.length }, 'the grace period is over');
    this.isInGrace = false;
    this.awaited.clear();
    this.returned.clear();
    const files = [...this.earlierMarks.keys()];
    this.earlierMarks.clear();
    for (const file of files) this.storeMarks(file);
    this.recordLease(this.settings.leaseSeconds);
  }

  get awaitedOwners(): Bytes[] {
    return [...this.awaited.keys()];
  }

  isAwaited(owner: Bytes): boolean {
    return this.awaited.has(owner);
  }

  /** Whether the name is kept for a client that the applicant has not shown itself to be, and whose reclaims it could end. */
  isReserved({ owner, principal, address, verifier }: Applicant): boolean {
    const awaited = this.awaited.get(owner);
    if (typeof awaited?.principal === 'string') return awaited.principal !== principal;
    return awaited?.host !== undefined && awaited.host.address !== address && awaited.host.verifier !== verifier;
  }

  /** Whether a client may yet reclaim an open of the file. */
  mayBeReclaimed(file: FileId): boolean {
    return this.isInGrace && file < this.firstNewFile;
  }

  /** Throws GRACE when state of the kind `mark` may yet be reclaimed on the file, which is undefined for a new one. */
  requireNoReclaimOf(mark: Mark, file: FileId | undefined): void {
    if (!this.isInGrace) return;
    const isMarked = file !== undefined && ((this.earlierMarks.get(file) ?? 0) & MARKS[mark]) !== 0;
    if (isMarked || this.settings.grace === 'strict') throw new NfsError('GRACE');
  }

  /** Throws GRACE when an open that may yet be reclaimed could conflict with this one. */
  requireMayOpen(file: FileId, { deny }: ShareModes): void {
    this.requireNoReclaimOf('denyModes', file);
    if (deny !== SHARE.none && this.mayBeReclaimed(file)) throw new NfsError('GRACE');
  }

  /** RFC 8881 §18.51.3 */
  requireFinishedReclaims(client: Client): void {
    if (!client.hasFinishedReclaims) throw new NfsError('GRACE');
  }

  requireMayReclaim({ kind, owner, principal, hasFinishedReclaims }: Client): void {
    if (!this.acceptsReclaims || (kind === 'sessions' && hasFinishedReclaims)) throw new NfsError('NO_GRACE');
    if (!this.awaited.has(owner) || this.awaited.get(owner)?.principal !== principal) throw new NfsError('RECLAIM_BAD');
    this.expectReclaim();
  }

  /** Keeps grace from ending for a moment. */
  expectReclaim(): void {
    this.lastReclaimAtMs = this.answeringMs;
  }

  finishReclaims(client: Client): void {
    if (client.hasFinishedReclaims) throw new NfsError('COMPLETE_ALREADY');
    client.hasFinishedReclaims = true;
    // Strict grace waits for every client that had a lease, whether or not it opened anything.
    if (this.settings.grace === 'strict' && !client.isGone) this.remember(client);
    this.stopAwaiting(client);
  }

  /** NFSv4.0 and the lock manager have no RECLAIM_COMPLETE: such a client may reclaim for as long as grace lasts. */
  admitWithoutSessions(client: Client): void {
    client.hasFinishedReclaims = true;
    if (this.settings.grace === 'strict' && !this.awaited.has(client.owner)) this.remember(client);
  }

  /** To be called whenever a client is given state that it could reclaim. */
  remember({ kind, owner, principal, address, verifier }: Client): void {
    if (kind !== 'sessions' && this.awaited.has(owner)) this.returned.add(owner);
    const record = this.store.get(clients, owner);
    if (record?.host?.verifier === verifier && record.host.address === address && record.principal === principal)
      return;
    this.store.transact((transaction) => transaction.put(clients, owner, { principal, host: { address, verifier } }));
  }

  /** The client's state may be given to others once the store is durable. */
  forget(client: Client): void {
    if (this.store.get(clients, client.owner))
      this.store.transact((transaction) => transaction.delete(clients, client.owner));
    this.stopAwaiting(client);
  }

  /** Whether the file has had such state since nobody last had it open. */
  isMarked(file: FileId, mark: Mark): boolean {
    return ((this.marks.get(file) ?? 0) & MARKS[mark]) !== 0;
  }

  mark(file: FileId, mark: Mark): void {
    this.marks.set(file, (this.marks.get(file) ?? 0) | MARKS[mark]);
    this.storeMarks(file);
  }

  /** For a file that nobody has open. */
  unmark(file: FileId): void {
    if (this.marks.delete(file)) this.storeMarks(file);
  }

  private stopAwaiting({ owner }: Client): void {
    if (this.awaited.delete(owner)) this.changes.changed();
  }

  /** Reading the record also makes the reply wait for a mark that another request wrote a moment ago. */
  private storeMarks(file: FileId): void {
    const bits = (this.marks.get(file) ?? 0) | (this.earlierMarks.get(file) ?? 0);
    if (bits === (this.store.get(marks, file) ?? 0)) return;
    this.store.transact((transaction) =>
      bits === 0 ? transaction.delete(marks, file) : transaction.put(marks, file, bits),
    );
  }

  private recordLease(seconds: number): void {
    if (this.store.get(leaseSeconds, undefined) === seconds) return;
    this.store.transact((transaction) => transaction.put(leaseSeconds, undefined, seconds));
  }
}
