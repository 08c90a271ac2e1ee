import { hasStatus, NfsError, type Stateid, WANT } from '@weft/nfs';
import { CallbackProgram, op } from '@weft/nfs-client';
import { Violation } from '../findings.ts';
import type { HeldState } from './client.ts';
import type { File } from './file.ts';
import type { MdsSession } from './mds-link.ts';

/** A delegation of a file that is open. One that `isDeaf` is not returned when it is recalled. */
export class Delegation implements HeldState {
  private static readonly all = new Set<Delegation>();
  private stateid: Stateid | undefined;

  static readonly callbacks = new CallbackProgram({
    CB_LAYOUTRECALL: () => Promise.reject(new NfsError('NOMATCHING_LAYOUT')),
    CB_RECALL({ stateid }) {
      const recalled = [...Delegation.all].find((each) => each.stateid?.other === stateid.other);
      if (!recalled) throw new NfsError('BAD_STATEID');
      recalled.file.client.findings.checked.add('delegations recalled');
      // A failure comes again when the workload gives it back.
      if (!recalled.isDeaf) recalled.giveBack().catch(() => {});
    },
  });

  constructor(
    private readonly file: File,
    private readonly type: 'read' | 'write',
    private readonly isDeaf: boolean,
  ) {}

  take(): Promise<void> {
    return this.file.client.withSession(async (session) => {
      if (await this.ask(session, { kind: 'handle' })) this.file.client.held.add(this);
    });
  }

  async reclaim(session: MdsSession): Promise<void> {
    try {
      await this.ask(session, { kind: 'previous', delegationType: this.type });
      this.file.client.findings.checked.add('delegations reclaimed');
    } catch (error) {
      // One that was revoked cannot be reclaimed, though the client's other state can.
      if (!hasStatus(error, 'RECLAIM_BAD')) throw error;
      await this.forfeit();
    }
  }

  async forfeit(): Promise<void> {
    this.file.client.held.delete(this);
    this.stateid = undefined;
  }

  /** For when another client's write has been acknowledged. */
  requireEnded(writer: string): Promise<void> {
    const { client } = this.file;
    return client.withSession(async (session) => {
      if (!this.stateid || !client.held.has(this)) return;
      const [[status]] = await session.call(op.TEST_STATEID({ stateids: [this.stateid] }));
      if (status === 'OK')
        throw new Violation('data', `${writer} has written a file that is delegated to ${client.name}`);
      client.findings.checked.add('delegations revoked');
    });
  }

  giveBack(): Promise<void> {
    const { client } = this.file;
    return client.withSession(async (session) => {
      const { stateid } = this;
      Delegation.all.delete(this);
      if (!client.held.delete(this) || !stateid) return;
      await session.call(op.PUTFH(this.file), op.DELEGRETURN({ stateid })).catch((error) => {
        if (!hasStatus(error, 'DELEG_REVOKED')) throw error;
        return session.call(op.FREE_STATEID({ stateid }));
      });
    });
  }

  private async ask(session: MdsSession, claim: Parameters<typeof op.WANT_DELEGATION>[0]['claim']): Promise<boolean> {
    const [, result] = await session.call(op.PUTFH(this.file), op.WANT_DELEGATION({ want: WANT[this.type], claim }));
    if (!('stateid' in result)) return false;
    this.stateid = result.stateid;
    Delegation.all.add(this);
    return true;
  }
}
