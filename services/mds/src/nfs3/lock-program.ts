import type { Caller as ExportCaller, FileId } from '@weft/cluster';
import { ALL_ONES, NfsError, SHARE } from '@weft/nfs';
import { LOCK_MANAGER, type LockStatus, type NetworkLock } from '@weft/nfs3';
import {
  type ArgsIn,
  type Call,
  type Channel,
  type ProcedureHandlers,
  type Program,
  programOf,
  ReplayCache,
  type ResultIn,
  requestOf,
} from '@weft/rpc';
import { type Eventually, ignore } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { requireWritable } from '../exports/exports.ts';
import { requireRegularFile } from '../namespace/inode.ts';
import { outlasting } from '../state/contention.ts';
import { WHOLE_FILE } from '../state/range-locks.ts';
import { callerOf, type Front, guarded } from './front.ts';
import type { HostCalls } from './host-calls.ts';
import type { LockHosts } from './lock-hosts.ts';
import type { LockWaiters, Wanted } from './lock-waiters.ts';
import { mayUse } from './rights.ts';

type Nlm = typeof LOCK_MANAGER;
type Name = keyof Nlm['procedures'];
type Caller = Call<Channel>;
type Failure = Extract<LockStatus, 'noLocks' | 'inGrace' | 'staleHandle' | 'tooLarge' | 'readOnly' | 'failed'>;

/** Over UDP, a host gives up on a call soon after this. */
const RECALL_PATIENCE_MS = 2000;

const FAILURES: Partial<Record<NfsError['status'], Failure>> = {
  GRACE: 'inGrace',
  DELAY: 'inGrace',
  STALE: 'staleHandle',
  BADHANDLE: 'staleHandle',
  ROFS: 'readOnly',
  FBIG: 'tooLarge',
  RESOURCE: 'noLocks',
};

/** The network lock manager. A host that is told of grace asks again, which also serves while a delegation is recalled. */
export class LockManager {
  constructor(
    private readonly front: Front,
    private readonly hosts: LockHosts,
    private readonly waiters: LockWaiters,
    private readonly calls: HostCalls,
  ) {}

  get program(): Program<Channel> {
    const { services, door } = this.front;
    const handlers: ProcedureHandlers<Nlm> = {
      TEST: (args, call) => this.test(args, call),
      LOCK: (args, call) => this.lock(args, call, false),
      NM_LOCK: (args, call) => this.lock({ ...args, blocks: false }, call, false),
      CANCEL: (args, call) => this.cancel(args, call),
      UNLOCK: (args, call) => this.unlock(args, call),
      TEST_MSG: (args, call) => this.answerByCall('TEST_RES', call, this.test(args, call)),
      LOCK_MSG: (args, call) => this.answerByCall('LOCK_RES', call, this.lock(args, call, true)),
      CANCEL_MSG: (args, call) => this.answerByCall('CANCEL_RES', call, this.cancel(args, call)),
      UNLOCK_MSG: (args, call) => this.answerByCall('UNLOCK_RES', call, this.unlock(args, call)),
      GRANTED_RES: ({ cookie, status }) => this.waiters.answered(cookie, status),
      SHARE: async (args, call) => ({ ...args, status: await attempt(() => this.share(args, call)), sequence: 0 }),
      UNSHARE: async (args, call) => {
        const client = this.hosts.find(hostOf(call, args));
        const status = await attempt(
          () => client && services.hostLocks.unshare(client, services.handles.fileOf(args.handle), args.ownerName),
        );
        return { ...args, status: status ?? 'granted', sequence: 0 };
      },
      FREE_ALL: (args, call) => {
        this.waiters.dropAll(hostOf(call, args));
        return this.hosts.restarted(hostOf(call, args));
      },
    };
    const guard = guarded(this.front, 'NLM_');
    const replays = new ReplayCache();
    // A LOCK that was sent twice and comes late must not undo the UNLOCK after it.
    return programOf(LOCK_MANAGER, handlers, (name, call, run) => {
      door.admit(call);
      if (name.endsWith('_MSG')) return guard(name, call, run);
      return replays.serve(call, async () => {
        await guard(name, call, run);
        return name !== 'TEST';
      });
    });
  }

  private async test({ cookie, ...wanted }: ArgsIn<Nlm, 'TEST'>, call: Caller): Promise<ResultIn<Nlm, 'TEST'>> {
    const conflict = await attempt(() => {
      const { host, file, request } = this.wanted(wanted, call);
      this.checkOf(file, call, false)();
      return this.front.services.hostLocks.conflict(this.hosts.admit(host), file, request);
    });
    if (typeof conflict !== 'object') return { cookie, outcome: { kind: conflict ?? 'granted' } };
    const { offset, length, type, owner } = conflict;
    const isHosts = this.front.services.registry.find(owner.clientId)?.kind === 'lockHost';
    const holder = {
      process: isHosts ? Number(owner.name) : 0,
      ownerName: '',
      offset,
      length: length === ALL_ONES ? 0n : length,
    };
    return { cookie, outcome: { kind: 'denied', isExclusive: type === 'write', ...holder } };
  }

  private async lock(args: ArgsIn<Nlm, 'LOCK'>, call: Caller, isByMessage: boolean): Promise<ResultIn<Nlm, 'LOCK'>> {
    const status = await attempt((): Eventually<LockStatus> => {
      const wanted = this.wanted(args, call);
      const { host, file, request } = wanted;
      const waiter = { ...wanted, isByMessage, requireUsable: this.checkOf(file, call, args.isExclusive) };
      waiter.requireUsable();
      if (this.front.services.hostLocks.lock(this.hosts.admit(host, args.hostState), file, request, args.reclaim)) {
        this.waiters.overtake(waiter);
        this.waiters.cancel(waiter);
        return 'granted';
      }
      if (!args.blocks || args.reclaim) return 'denied';
      this.waiters.overtake(waiter);
      return this.waiters.add(waiter);
    });
    return { cookie: args.cookie, status };
  }

  /** After a refusal a host unlocks, in case the lock was granted meanwhile. */
  private async cancel(args: ArgsIn<Nlm, 'CANCEL'>, call: Caller): Promise<ResultIn<Nlm, 'CANCEL'>> {
    const status = await attempt(() => (this.waiters.cancel(this.wanted(args, call)) ? 'granted' : 'denied'));
    return { cookie: args.cookie, status };
  }

  private async unlock({ cookie, lock }: ArgsIn<Nlm, 'UNLOCK'>, call: Caller): Promise<ResultIn<Nlm, 'UNLOCK'>> {
    const status = await attempt(() => {
      const wanted = this.wanted({ lock, isExclusive: true }, call);
      const { host, file, request } = wanted;
      this.waiters.overtake(wanted);
      const client = this.hosts.find(host);
      if (client) this.front.services.hostLocks.unlock(client, file, request.name, request);
      return 'granted' as const;
    });
    return { cookie, status };
  }

  private share({ handle, ownerName, access, deny, reclaim, host }: ArgsIn<Nlm, 'SHARE'>, call: Caller): LockStatus {
    const { handles, hostLocks } = this.front.services;
    const file = handles.fileOf(handle);
    if (access > SHARE.both || deny > SHARE.both) return 'failed';
    this.checkOf(file, call, (access & SHARE.write) !== 0)();
    return hostLocks.share(this.hosts.admit(hostOf(call, { host })), file, ownerName, { access, deny }, reclaim)
      ? 'granted'
      : 'denied';
  }

  private wanted({ lock, isExclusive }: { lock: NetworkLock; isExclusive: boolean }, call: Caller): Wanted {
    const { handle, process, offset: start, length } = lock;
    const end = length === 0n ? WHOLE_FILE.end : start + length;
    if (end > WHOLE_FILE.end) throw new NfsError('FBIG');
    const request = { start, end, mode: isExclusive ? 'exclusive' : 'shared', name: String(process) } as const;
    return {
      host: hostOf(call, lock),
      file: this.front.services.handles.fileOf(handle),
      request,
      lock,
    };
  }

  /** Returns the check that the caller may lock the file. It can be made again when the call is over. */
  private checkOf(file: FileId, call: Caller, isForWriting: boolean): () => void {
    const caller = callerOf(this.front, call);
    return () => this.requireUsable(file, caller, isForWriting);
  }

  private requireUsable(file: FileId, caller: ExportCaller, isForWriting: boolean): void {
    const { services } = this.front;
    const pass = services.exports.passByAddress(caller, file);
    if (!pass) throw new NfsError('STALE');
    const inode = requireRegularFile(services.namespace.inode(file));
    if (isForWriting) requireWritable(pass);
    const { user } = pass;
    if (!mayUse(user, inode, 'read') && !mayUse(user, inode, 'write')) throw new NfsError('ACCESS');
  }

  /** The procedures that end in _MSG are answered by a call in the other direction. */
  private async answerByCall<Answer extends Name>(
    name: Answer,
    { connection }: Caller,
    answering: Promise<ArgsIn<Nlm, Answer>>,
  ): Promise<void> {
    const answer = await answering;
    await this.front.gate(-1);
    this.calls.call(connection.remote.host, requestOf(LOCK_MANAGER, name, answer)).catch(ignore);
  }
}

function hostOf({ connection }: Caller, { host }: { host: Bytes }) {
  return { address: connection.remote.host, name: host };
}

/** This is the one place where errors become the lock manager's statuses. */
async function attempt<T>(work: () => Eventually<T>): Promise<T | Failure> {
  try {
    return await outlasting(RECALL_PATIENCE_MS, work);
  } catch (error) {
    if (!(error instanceof NfsError)) throw error;
    return FAILURES[error.status] ?? 'failed';
  }
}
