import { randomBytes } from 'node:crypto';
import type { FileId } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { LOCK_MANAGER, type LockStatus, type NetworkLock } from '@weft/nfs3';
import { requestOf } from '@weft/rpc';
import { type Deferred, deferred, ignore, type Quota, type Tenant, within } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { LockRequest } from '../state/byte-locks.ts';
import { overlaps } from '../state/interval-tree.ts';
import type { Front } from './front.ts';
import type { HostCalls } from './host-calls.ts';
import { type HostName, isSameHost, type LockHosts } from './lock-hosts.ts';

const ANSWER_MS = 2000;
const MOST_TRIES = 10;
/** A short wait ends with the reply itself. That needs no way back to the host, which a firewall or a load balancer may block. */
const HOLD_MS = 2000;

export interface Wanted {
  readonly host: HostName;
  readonly file: FileId;
  readonly request: LockRequest;
  /** As it was asked for, which is how the host knows it again. */
  readonly lock: NetworkLock;
}

export interface Waiter extends Wanted {
  /** It was asked for with LOCK_MSG. */
  readonly isByMessage: boolean;
  /** Throws once the export rules or the file's permissions no longer allow the lock. */
  requireUsable(): void;
}

/** Blocking locks. Unlike NFSv4, the server takes the lock for the host that waits, and then tells it so. */
export class LockWaiters {
  /** In the order in which they asked. */
  private readonly files = new Map<FileId, Map<string, Waiter>>();
  /** Those that have their lock, and whose host has not been seen to know that. */
  private readonly granted = new Set<Waiter>();
  /** Those whose request has not been answered yet. */
  private readonly held = new Map<Waiter, Deferred<'granted'>>();
  private readonly answers = new Map<Bytes, Deferred<LockStatus>>();
  private readonly quota: Quota;

  constructor(
    private readonly front: Front,
    private readonly hosts: LockHosts,
    private readonly calls: HostCalls,
  ) {
    this.quota = front.services.locks.table.waiting;
    front.services.locks.table.onRelease = (file) => {
      if (this.files.has(file)) queueMicrotask(() => this.grant(file));
    };
  }

  /** Resolves to the answer to the request. */
  async add(waiter: Waiter): Promise<LockStatus> {
    const waiters = this.files.get(waiter.file) ?? new Map();
    if (!waiters.has(keyOf(waiter))) {
      if (!this.quota.allows(tenantOf(waiter))) return 'noLocks';
      this.quota.add(tenantOf(waiter), 1);
    }
    this.files.set(waiter.file, waiters.set(keyOf(waiter), waiter));
    if (waiter.isByMessage) return 'blocked';
    const answer = deferred<'granted'>();
    this.held.set(waiter, answer);
    return (await within(answer.promise, HOLD_MS)) ?? (this.held.delete(waiter) ? 'blocked' : 'granted');
  }

  /** False when it was not waiting. */
  cancel(waiter: Wanted): boolean {
    const waiters = this.files.get(waiter.file);
    const wasWaiting = waiters?.delete(keyOf(waiter)) ?? false;
    if (wasWaiting) this.quota.add(tenantOf(waiter), -1);
    if (waiters?.size === 0) this.files.delete(waiter.file);
    return wasWaiting;
  }

  /** For every request that changes a range. The host has moved on there, and would take a call for the grant of a later wait. */
  overtake({ host, file, request }: Wanted): void {
    for (const each of this.granted) {
      const isThere = each.file === file && overlaps(each.request, request);
      if (isThere && each.request.name === request.name && isSameHost(each.host, host)) this.granted.delete(each);
    }
  }

  dropAll(host: HostName): void {
    for (const waiters of this.files.values())
      for (const each of waiters.values()) if (isSameHost(each.host, host)) this.cancel(each);
  }

  /** For GRANTED_RES. */
  answered(cookie: Bytes, status: LockStatus): void {
    this.answers.get(cookie)?.resolve(status);
  }

  private grant(file: FileId): void {
    for (const waiter of this.files.get(file)?.values() ?? []) {
      if (!this.isStillAllowed(waiter)) continue;
      try {
        const { hostLocks } = this.front.services;
        const client = this.hosts.admit(waiter.host);
        // Giving the range up again would also take what the owner had there before.
        const canUndo = !hostLocks.hasLocks(client, file, waiter.request.name);
        if (!hostLocks.lock(client, file, waiter.request)) continue;
        this.cancel(waiter);
        this.held.get(waiter)?.resolve('granted');
        if (!this.held.delete(waiter)) this.announce(waiter, client, canUndo).catch(ignore);
      } catch (error) {
        if (!(error instanceof NfsError)) throw error;
      }
    }
  }

  /** One that is not is dropped. Its host asks again, and is then told why. */
  private isStillAllowed(waiter: Waiter): boolean {
    try {
      waiter.requireUsable();
      return true;
    } catch (error) {
      if (!(error instanceof NfsError)) throw error;
      this.cancel(waiter);
      return false;
    }
  }

  /** The lock is given up only if the host surely does not believe that it has it. Otherwise it finds it when it asks again. */
  private async announce(waiter: Waiter, client: Client, canUndo: boolean): Promise<void> {
    const { services, gate, host } = this.front;
    const isStillTrue = (): boolean => this.granted.has(waiter) && !client.isGone && !host.signal.aborted;
    this.granted.add(waiter);
    try {
      await gate(-1);
      let answer = await this.tell(waiter, isStillTrue);
      if (answer !== 'granted' && answer !== 'unanswered' && canUndo && isStillTrue())
        services.hostLocks.unlock(client, waiter.file, waiter.request.name, waiter.request);
      // A refusal now may be of a lock that the host has taken from the first call.
      for (let tries = 1; answer === 'unanswered' && tries < MOST_TRIES; tries++)
        answer = await this.tell(waiter, isStillTrue);
    } finally {
      this.granted.delete(waiter);
    }
  }

  private async tell(
    { host, lock, request, isByMessage }: Waiter,
    isStillTrue: () => boolean,
  ): Promise<LockStatus | 'unsent' | 'unanswered'> {
    const args = { cookie: randomBytes(8).toString('latin1'), isExclusive: request.mode === 'exclusive', lock };
    if (!isByMessage) {
      const outcome = await this.calls.call(host.address, requestOf(LOCK_MANAGER, 'GRANTED', args), isStillTrue);
      return typeof outcome === 'string' ? outcome : outcome.result.status;
    }
    const answer = deferred<LockStatus>();
    this.answers.set(args.cookie, answer);
    try {
      const outcome = await this.calls.call(host.address, requestOf(LOCK_MANAGER, 'GRANTED_MSG', args), isStillTrue);
      return outcome === 'unsent' ? outcome : ((await within(answer.promise, ANSWER_MS)) ?? 'unanswered');
    } finally {
      this.answers.delete(args.cookie);
    }
  }
}

/** A host that only waits holds nothing, so its client may be gone before its wait is. */
function tenantOf({ host: { address, name } }: Wanted): Tenant {
  return { id: `${address} ${name}`, address };
}

function keyOf({ host, request: { name, start, end, mode } }: Wanted): string {
  return [host.address, name, start, end, mode, host.name].join(' ');
}
