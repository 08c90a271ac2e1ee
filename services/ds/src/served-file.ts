import type { SlotId } from '@weft/cluster';
import type { Grant } from '@weft/proto';
import { ignore, maxOf, wallClockNs } from '@weft/runtime';

/** For one file. Forgetting a grant is always safe: it is asked for again. */
const MAX_GRANTS = 16_384;

/** Whose grants an order takes away. */
export type Revocation = 'all' | readonly string[];

/** Writes that the metadata server has not been told of. */
export interface Unreported {
  readonly end: bigint;
  readonly writtenAtNs: bigint;
  readonly bytes: bigint;
  /** By how much they made components longer. */
  readonly growth: bigint;
}

export const NOTHING_WRITTEN: Unreported = { end: 0n, writtenAtNs: 0n, bytes: 0n, growth: 0n };

/** What a read needs to know of the metadata server's answer. */
export type Answer = Pick<Grant, 'holder' | 'isPass'> & { readonly size: bigint };

/** What a data server knows of a file while any grant, request or unreported write concerns it. */
export class ServedFile {
  firstSlot = 0 as SlotId;
  /** The file is at least this long. A truncation revokes every grant first, which is what keeps that true. */
  knownSize = 0n;
  /** The holder of each grant, by what was granted. */
  private readonly grants = new Map<string, string>();
  /** For each grant request under way, the revocations that have arrived since it was sent. */
  private readonly requests = new Set<Revocation[]>();
  private readonly sharedRequests = new Map<string, Promise<unknown>>();
  private readonly running = new Set<Promise<void>>();
  private unreported = NOTHING_WRITTEN;
  /** Counts the grants and revocations that have arrived. Every change of the bytes begins with one. */
  private disturbances = 0;
  private watchers = 0;
  /** The work of attachments that have ended. No revocation waited for it, so new grants do. */
  private abandoned: Promise<unknown> | undefined;

  /** `onGrants` is told by how much their number has changed. */
  constructor(
    private readonly onUnused: () => void,
    private readonly onGrants: (growth: number) => void = ignore,
  ) {}

  get isIdle(): boolean {
    return this.running.size === 0;
  }

  isGranted(right: string): boolean {
    return this.grants.has(right);
  }

  holderOf(right: string): string | undefined {
    return this.grants.get(right);
  }

  /** The request for `right` that is under way, if any. */
  requestFor(right: string): Promise<unknown> | undefined {
    return this.sharedRequests.get(right);
  }

  /** Installs the grant that `ask` brings, unless it is a pass. Undefined when a revocation overtook it. */
  request(right: string, ask: () => Promise<Grant>): Promise<Answer | undefined> {
    const revocations: Revocation[] = [];
    this.requests.add(revocations);
    const request = (this.abandoned?.then(ask) ?? ask())
      .then((grant) =>
        revocations.some((each) => covers(each, grant.holder)) ? undefined : this.install(right, grant),
      )
      .finally(() => {
        this.requests.delete(revocations);
        if (this.sharedRequests.get(right) === request) this.sharedRequests.delete(right);
        this.dropIfUnused();
      });
    this.sharedRequests.set(right, request);
    return request;
  }

  /** Runs `work`, which can ask whether any grant or revocation has arrived since it began. */
  async watch<T>(work: (isDisturbed: () => boolean) => Promise<T>): Promise<T> {
    const { disturbances } = this;
    this.watchers++;
    try {
      return await work(() => this.disturbances !== disturbances);
    } finally {
      this.watchers--;
      this.dropIfUnused();
    }
  }

  install(right: string, { holder, isPass, firstSlot, size: digits }: Grant): Answer {
    const size = BigInt(digits);
    if (!isPass || this.grants.size === 0) this.firstSlot = firstSlot as SlotId;
    if (!isPass) {
      this.disturbances++;
      this.knownSize = this.grants.size > 0 ? maxOf(this.knownSize, size) : size;
      const before = this.grants.size;
      if (before >= MAX_GRANTS) this.grants.clear();
      this.grants.set(right, holder);
      this.onGrants(this.grants.size - before);
    }
    return { holder, isPass, size };
  }

  revoke(revocation: Revocation): void {
    this.disturbances++;
    const before = this.grants.size;
    for (const [right, holder] of this.grants) if (covers(revocation, holder)) this.grants.delete(right);
    this.onGrants(this.grants.size - before);
    for (const revocations of this.requests) revocations.push(revocation);
  }

  forgetGrants(): void {
    const before = this.grants.size;
    this.grants.clear();
    this.onGrants(-before);
    this.dropIfUnused();
  }

  /** For the end of an attachment. The metadata server learns of unreported writes by inspection. */
  surrender(): void {
    this.revoke('all');
    this.abandoned = this.running.size > 0 ? this.drained() : undefined;
    this.takeUnreported();
  }

  /** Notes work that a revocation, a cut or an inspection must wait for. */
  track<T>(work: Promise<T>): Promise<T> {
    const ended = work.then(ignore, ignore).then(() => {
      this.running.delete(ended);
      this.dropIfUnused();
    });
    this.running.add(ended);
    return work;
  }

  /** Resolves when the work that is running now has ended. */
  drained(): Promise<unknown> {
    return Promise.all(this.running);
  }

  wrote(offset: bigint, count: number, growth: number): void {
    if (count === 0) return;
    const before = this.unreported;
    const length = BigInt(count);
    this.unreported = {
      end: maxOf(before.end, offset + length),
      writtenAtNs: wallClockNs(),
      bytes: before.bytes + length,
      growth: before.growth + BigInt(growth),
    };
    this.knownSize = maxOf(this.knownSize, offset + length);
  }

  takeUnreported(): Unreported {
    const { unreported } = this;
    this.unreported = NOTHING_WRITTEN;
    this.dropIfUnused();
    return unreported;
  }

  private dropIfUnused(): void {
    const uses = this.grants.size + this.requests.size + this.running.size + this.watchers;
    if (uses === 0 && this.unreported === NOTHING_WRITTEN) this.onUnused();
  }
}

function covers(revocation: Revocation, holder: string): boolean {
  return revocation === 'all' || revocation.includes(holder);
}
