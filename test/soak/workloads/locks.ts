import { hasStatus, type Stateid } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { defined } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Client, HeldState } from '../client/client.ts';
import { File } from '../client/file.ts';
import type { MdsSession } from '../client/mds-link.ts';
import { Violation } from '../findings.ts';
import type { Stage } from './lanes.ts';

const RANGES = 2;
const TENURES_KEPT = 200;

/** A time throughout which a client certainly held a lock: from the grant's arrival to the sending of a later proof. */
interface Tenure {
  readonly holder: string;
  readonly fromMs: number;
  untilMs: number;
}

/** All clients compete for each of a few byte ranges of one file, and keep asking whether they still have it. */
export async function startLocks(stage: Stage, root: Bytes): Promise<void> {
  const tenures = Array.from({ length: RANGES }, (): Tenure[] => []);
  for (const client of stage.clients) {
    const file = await File.create(client, root, 'locks');
    for (const [range, shared] of tenures.entries()) {
      const name = `${client.name}'s lock ${range}`;
      const random = stage.random.fork(name);
      const lock = new Lock(file, BigInt(range), shared);
      stage.lanes.add(name, 250, () => (lock.isHeld ? lock.prove(random.oneIn(5)) : lock.tryToTake()));
    }
  }
}

class Lock implements HeldState {
  private stateid: Stateid | undefined;
  private tenure: Tenure | undefined;
  private readonly client: Client;

  constructor(
    private readonly file: File,
    private readonly offset: bigint,
    private readonly tenures: Tenure[],
  ) {
    this.client = file.client;
  }

  get isHeld(): boolean {
    return this.client.held.has(this);
  }

  tryToTake(): Promise<void> {
    const { client, tenures } = this;
    return client.withSession(async (session) => {
      try {
        await this.ask(session, false);
      } catch (error) {
        if (!hasStatus(error, 'DENIED')) throw error;
        return client.findings.checked.add('locks denied');
      }
      client.held.add(this);
      this.tenure = { holder: client.name, fromMs: performance.now(), untilMs: performance.now() };
      if (tenures.push(this.tenure) > TENURES_KEPT) tenures.shift();
      client.findings.checked.add('locks granted');
    });
  }

  /** The server's word that the stateid is good is what an application would go by. */
  prove(thenRelease: boolean): Promise<void> {
    return this.client.withSession(async (session) => {
      if (!this.isHeld) return;
      const stateid = { ...defined(this.stateid, 'the lock'), seqid: 0 };
      const sentAtMs = performance.now();
      const [[status]] = await session.call(op.TEST_STATEID({ stateids: [stateid] }));
      if (status !== 'OK') throw new Violation('locks', `${this.client.name} has its lease, and its lock is ${status}`);
      this.extendTo(sentAtMs);
      if (!thenRelease) return;
      this.client.held.delete(this);
      const unlock = op.LOCKU({ type: 'write', seqid: 0, stateid, offset: this.offset, length: 1n });
      await session.call(op.PUTFH(this.file), unlock);
    });
  }

  async reclaim(session: MdsSession): Promise<void> {
    const sentAtMs = performance.now();
    await this.ask(session, true);
    this.extendTo(sentAtMs);
    this.client.findings.checked.add('locks reclaimed');
  }

  async forfeit(): Promise<void> {
    this.client.held.delete(this);
  }

  private async ask(session: MdsSession, reclaim: boolean): Promise<void> {
    const { file, offset } = this;
    const owner = { clientId: 0n, name: `lock ${offset}` };
    const locker = { kind: 'new', openSeqid: 0, seqid: 0, stateid: file.stateid, owner } as const;
    [, this.stateid] = await session.call(
      op.PUTFH(file),
      op.LOCK({ type: 'write', reclaim, offset, length: 1n, locker }),
    );
  }

  private extendTo(untilMs: number): void {
    const own = defined(this.tenure, 'the tenure');
    own.untilMs = untilMs;
    const rival = this.tenures.find((other) => other !== own && other.fromMs < untilMs && own.fromMs < other.untilMs);
    if (rival) throw new Violation('locks', `${own.holder} and ${rival.holder} both hold byte ${this.offset}`);
  }
}
