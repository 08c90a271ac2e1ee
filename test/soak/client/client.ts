import { type AttributeName, type Attributes, attributeMask, hasStatus, unpackAttributes } from '@weft/nfs';
import { op, type Results, type Step } from '@weft/nfs-client';
import { sleep } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Findings } from '../findings.ts';
import { Violation } from '../findings.ts';
import { DataServerSessions } from './data-server-sessions.ts';
import { type MdsLink, MdsSession, SessionLost } from './mds-link.ts';

export const LEASE_SECONDS = 6;
const RENEWAL_MS = 500;

/** An open or a lock. */
export interface HeldState {
  reclaim(session: MdsSession): Promise<void>;
  /** For state that could not be reclaimed. It is called once new state may be asked for. */
  forfeit(session: MdsSession): Promise<void>;
}

/** An NFS client that recovers as a hard mount in Linux does. It gives back no layout that is recalled. */
export class Client {
  /** In the order of their making, which puts an open before its locks. */
  readonly held = new Set<HeldState>();
  readonly dataServers: DataServerSessions;
  private session: Promise<MdsSession>;

  constructor(
    readonly name: string,
    readonly address: string,
    private readonly link: MdsLink,
    readonly findings: Findings,
  ) {
    this.dataServers = new DataServerSessions(name, address, link.signal);
    this.session = this.recover(undefined);
  }

  /** Runs `use` again from its start whenever the session is lost under it. */
  async withSession<T>(use: (session: MdsSession, isRepeat: boolean) => Promise<T>): Promise<T> {
    for (let isRepeat = false; ; isRepeat = true) {
      const opening = this.session;
      const session = await opening;
      try {
        return await use(session, isRepeat);
      } catch (error) {
        if (!(error instanceof SessionLost)) throw error;
        if (this.session === opening) this.session = this.recover(session);
      }
    }
  }

  /** For steps that carry no stateid, and that can be done twice. */
  call<const Steps extends readonly Step[]>(...steps: Steps): Promise<Results<Steps>> {
    return this.withSession((session) => session.call(...steps));
  }

  async attributes(filehandle: Bytes, ...names: AttributeName[]): Promise<Attributes> {
    const [, packed] = await this.call(op.PUTFH({ filehandle }), op.GETATTR({ mask: attributeMask(...names) }));
    return unpackAttributes(packed);
  }

  async keepLease(): Promise<void> {
    for (; !this.link.signal.aborted; await sleep(RENEWAL_MS)) await this.call();
  }

  private async recover(lost: MdsSession | undefined): Promise<MdsSession> {
    const forfeited = new Set<HeldState>();
    for (;;) {
      const session = await MdsSession.open(this.link, this.name);
      try {
        for (const state of this.held) {
          if (forfeited.has(state)) continue;
          if (forfeited.size > 0 || !(await this.reclaim(state, session, lost))) forfeited.add(state);
        }
        await session.call(op.RECLAIM_COMPLETE({ oneFileSystem: false }));
        for (const state of forfeited) {
          await state.forfeit(session);
          forfeited.delete(state);
        }
        return session;
      } catch (error) {
        if (!(error instanceof SessionLost)) throw error;
      }
    }
  }

  /** Only a client that has been out of touch for a lease may be refused. */
  private async reclaim(state: HeldState, session: MdsSession, lost: MdsSession | undefined): Promise<boolean> {
    try {
      await state.reclaim(session);
      return true;
    } catch (error) {
      if (!hasStatus(error, 'NO_GRACE', 'RECLAIM_BAD', 'RECLAIM_CONFLICT')) throw error;
      const awayMs = Math.round(performance.now() - (lost?.renewedAtMs ?? 0));
      if (hasStatus(error, 'RECLAIM_CONFLICT') || awayMs < LEASE_SECONDS * 1000)
        throw new Violation('locks', `${this.name} was away for ${awayMs} ms, and its reclaim got ${error}`);
      this.findings.checked.add('leases that ended while their client was away');
      return false;
    }
  }
}
