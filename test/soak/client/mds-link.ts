import { hasStatus, NFS_PORT, NfsError, OPERATIONS, SEQUENCE_FLAGS, SESSION_FLAGS } from '@weft/nfs';
import { type Envelope, op, type Results, type Step, StepError, sendCompound } from '@weft/nfs-client';
import { type Connection, connect, MAX_RECORD_BYTES, NoReply, type Program } from '@weft/rpc';
import { ignore, sleep } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';

export const ROOT = { uid: 0, gid: 0, groups: [] };
export const RETRY_MS = 100;
const CONNECT_TIMEOUT_MS = 1000;
const CHECK_MS = 500;
/** A connection on which nothing has been answered for this many checks is given up. */
const SILENT_CHECKS_ALLOWED = 5;
const ENVELOPE: Envelope = { minorVersion: 2, credential: ROOT };
const LIMITS = {
  headerPadBytes: 0,
  maxRequestBytes: MAX_RECORD_BYTES,
  maxReplyBytes: MAX_RECORD_BYTES,
  maxCachedReplyBytes: 4096,
  maxOperations: 16,
  slots: 64,
  rdmaReadDepth: undefined,
};
/** Their replies are too large to keep, and they can be done twice. */
const UNCACHED: readonly unknown[] = [OPERATIONS.READ, OPERATIONS.READDIR];

/** With a reset, so that what is still in the socket is never sent. */
export function abandon(connection: Connection): void {
  if (!connection.isClosed) connection.socket.resetAndDestroy();
}

/** A connection to any of the metadata servers, as a Kubernetes Service would give. A call waits for ever. */
export class MdsLink {
  private connecting: Promise<Connection> | undefined;
  private connection: Connection | undefined;
  private silentChecks = 0;

  constructor(
    private readonly chooseHost: () => string,
    private readonly localAddress: string,
    readonly signal: AbortSignal,
    /** With this, its sessions have a backchannel. */
    readonly callbacks?: Program,
  ) {
    const timer = setInterval(() => {
      if (this.connection && ++this.silentChecks > SILENT_CHECKS_ALLOWED) abandon(this.connection);
    }, CHECK_MS);
    signal.addEventListener('abort', () => {
      clearInterval(timer);
      this.connection?.close();
    });
  }

  /** Sends the same steps again on a new connection until they are answered. */
  send<const Steps extends readonly Step[]>(...steps: Steps): Promise<Results<Steps>> {
    return this.insist((connection) => sendCompound(connection, ENVELOPE, steps));
  }

  async insist<T>(call: (connection: Connection) => Promise<T>): Promise<T> {
    for (;;) {
      this.connecting ??= this.connect();
      const connection = await this.connecting;
      try {
        const results = await call(connection);
        this.silentChecks = 0;
        return results;
      } catch (error) {
        if (error instanceof NfsError) this.silentChecks = 0;
        if (!(error instanceof NoReply)) throw error;
        await sleep(RETRY_MS);
      }
    }
  }

  private async connect(): Promise<Connection> {
    for (; ; await sleep(RETRY_MS)) {
      this.signal.throwIfAborted();
      const options = {
        localAddress: this.localAddress,
        programs: this.callbacks ? [this.callbacks] : [],
        timeoutMs: CONNECT_TIMEOUT_MS,
      };
      const connection = await connect({ host: this.chooseHost(), port: NFS_PORT }, options).catch(ignore);
      if (!connection) continue;
      this.connection = connection;
      this.silentChecks = 0;
      connection.onClose(() => {
        this.connection = this.connecting = undefined;
      });
      return connection;
    }
  }
}

/** The server has restarted or failed over, or the lease has ended. The call may or may not have been carried out. */
export class SessionLost extends Error {}

/** A session that outlives its connections. A call that is sent again keeps its slot, and so runs once. */
export class MdsSession {
  isLost = false;
  /** When the latest call that renewed the lease was first sent. */
  renewedAtMs = performance.now();
  private readonly slots = Array.from({ length: LIMITS.slots }, (_, slot) => ({ slot, sequence: 0 }));

  private constructor(
    private readonly link: MdsLink,
    private readonly id: Bytes,
  ) {}

  static async open(link: MdsLink, owner: Bytes): Promise<MdsSession> {
    for (;;) {
      const identity = { owner, verifier: 'one boot', flags: 0, implementation: undefined };
      const [{ clientId, sequence }] = await link.send(op.EXCHANGE_ID({ ...identity, protection: { kind: 'none' } }));
      const way = { callbackProgram: link.callbacks?.number ?? 0, callbackSecurity: [{ kind: 'none' } as const] };
      const channels = { flags: link.callbacks ? SESSION_FLAGS.backchannel : 0, fore: LIMITS, back: LIMITS, ...way };
      try {
        const [{ sessionId }] = await link.send(op.CREATE_SESSION({ clientId, sequence, ...channels }));
        return new MdsSession(link, sessionId);
      } catch (error) {
        if (!hasStatus(error, 'STALE_CLIENTID')) throw error;
      }
    }
  }

  /** Waits out DELAY and GRACE. */
  async call<const Steps extends readonly Step[]>(...steps: Steps): Promise<Results<Steps>> {
    const slot = this.slots.pop();
    if (!slot) throw new Error('the workloads need more session slots');
    const cacheThis = !steps.some(({ operation }) => UNCACHED.includes(operation));
    try {
      for (; !this.isLost; await sleep(RETRY_MS)) {
        const sentAtMs = performance.now();
        const place = { slot: slot.slot, sequence: slot.sequence + 1, highestSlot: LIMITS.slots - 1 };
        const outcome = await this.link
          .send(op.SEQUENCE({ sessionId: this.id, ...place, cacheThis }), ...steps)
          .catch((error) => (error instanceof StepError ? error : Promise.reject(error)));
        if (outcome instanceof StepError && outcome.index === 0 && outcome.status !== 'RETRY_UNCACHED_REP') {
          if (outcome.status === 'BADSESSION') this.isLost = true;
          else if (outcome.status !== 'DELAY') throw outcome;
          continue;
        }
        if (this.isLost) break;
        slot.sequence++;
        this.renewedAtMs = Math.max(this.renewedAtMs, sentAtMs);
        if (!(outcome instanceof StepError)) {
          if (outcome[0].flags & SEQUENCE_FLAGS.callbackPathDown) this.bindForCallbacks();
          return outcome.slice(1) as Results<Steps>;
        }
        if (!hasStatus(outcome, 'DELAY', 'GRACE', 'RETRY_UNCACHED_REP')) throw outcome;
      }
      throw new SessionLost();
    } finally {
      this.slots.push(slot);
    }
  }

  private bindForCallbacks(): void {
    this.link.send(op.BIND_CONN_TO_SESSION({ sessionId: this.id, direction: 'backOrBoth', rdma: false })).catch(ignore);
  }
}
