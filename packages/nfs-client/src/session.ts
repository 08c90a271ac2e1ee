import { randomBytes } from 'node:crypto';
import { type ChannelLimits, type Result, SESSION_FLAGS, timeOfNs } from '@weft/nfs';
import {
  type Connection,
  type Credential,
  callbackGate,
  connect,
  type GssSigner,
  MAX_RECORD_BYTES,
  NoReply,
  RpcRefusal,
  type Sender,
} from '@weft/rpc';
import { Condition, type Endpoint, ignore, type TlsEnd } from '@weft/runtime';
import { type Bytes, XdrError } from '@weft/xdr';
import { type CallbackHandlers, CallbackProgram } from './callback-program.ts';
import {
  CALLBACK_HANDLE,
  callbackOffer,
  type KerberosOptions,
  MACHINE_PROTECTION,
  signIn,
  signOut,
} from './kerberos.ts';
import { type Envelope, op, type Results, type Step, StepError, sendCompound } from './steps.ts';

const TIMEOUT_MS = 30_000;

const FORE_CHANNEL: ChannelLimits = {
  headerPadBytes: 0,
  maxRequestBytes: MAX_RECORD_BYTES,
  maxReplyBytes: MAX_RECORD_BYTES,
  maxCachedReplyBytes: 4096,
  maxOperations: 16,
  slots: 16,
  rdmaReadDepth: undefined,
};
const BACK_CHANNEL: ChannelLimits = {
  ...FORE_CHANNEL,
  maxRequestBytes: 4096,
  maxReplyBytes: 4096,
  maxOperations: 2,
  slots: 1,
};

export interface SessionOptions {
  /** The client's name for itself. It must be the same at the metadata server and at data servers. */
  readonly owner: Bytes;
  /** Another one tells the server that the client has restarted. Random by default. */
  readonly verifier?: Bytes;
  /** What the client says its software is. */
  readonly implementation?: string;
  readonly credential: Credential;
  /** In place of `credential`, for calls and callbacks alike. */
  readonly kerberos?: KerberosOptions | undefined;
  readonly minorVersion?: number;
  /** Without these, the session has no backchannel. */
  readonly callbacks?: CallbackHandlers | undefined;
  readonly limits?: Partial<ChannelLimits>;
  /** Whether to connect from a port below 1024, where that is permitted. True by default. */
  readonly reservedPort?: boolean;
  readonly localAddress?: string;
  readonly tls?: TlsEnd | undefined;
}

/** A client ID and one session on one connection. It does not reconnect. */
export class Session {
  private readonly sequences: number[];
  private readonly freeSlots: number[];
  private readonly changes = new Condition();

  private constructor(
    readonly connection: Connection,
    readonly envelope: Envelope,
    readonly server: Result<'EXCHANGE_ID'>,
    readonly id: Bytes,
    slots: number,
    readonly signer: GssSigner | undefined,
  ) {
    this.sequences = Array.from({ length: slots }, () => 0);
    this.freeSlots = this.sequences.map((_, slot) => slots - 1 - slot);
  }

  /** The caller sends RECLAIM_COMPLETE. */
  static async open(endpoint: Endpoint, options: SessionOptions): Promise<Session> {
    const { owner, verifier = randomBytes(8).toString('latin1'), kerberos, minorVersion = 1, callbacks } = options;
    const program = new CallbackProgram(callbacks ?? {});
    const { reservedPort = true, localAddress, tls, implementation: name } = options;
    const connection = await connect(endpoint, { programs: [program], reservedPort, localAddress, tls });
    let signer: GssSigner | undefined;
    try {
      signer = kerberos && (await signIn(connection, kerberos));
      program.gss = signer && callbackGate(signer, CALLBACK_HANDLE);
      const envelope = { minorVersion, credential: signer ?? options.credential, timeoutMs: TIMEOUT_MS };
      const identify = op.EXCHANGE_ID({
        owner,
        verifier,
        flags: 0,
        protection: kerberos?.protectsState ? MACHINE_PROTECTION : { kind: 'none' },
        implementation: name === undefined ? undefined : { domain: '', name, date: timeOfNs(0n) },
      });
      const [server] = await sendCompound(connection, envelope, [identify]);
      const asked = { ...FORE_CHANNEL, ...options.limits };
      const create = op.CREATE_SESSION({
        clientId: server.clientId,
        sequence: server.sequence,
        flags: callbacks ? SESSION_FLAGS.backchannel : 0,
        fore: asked,
        back: BACK_CHANNEL,
        callbackProgram: program.number,
        callbackSecurity: [signer ? callbackOffer(signer) : { kind: 'none' }],
      });
      const [{ sessionId, fore }] = await sendCompound(connection, envelope, [create]);
      if (fore.slots === 0) throw new Error('the server has granted a session without slots');
      return new Session(
        connection,
        envelope,
        server,
        sessionId,
        Math.min(fore.slots, Math.max(1, asked.slots)),
        signer,
      );
    } catch (error) {
      signer?.context.release();
      connection.close();
      throw error;
    }
  }

  /** Sends the steps after a SEQUENCE. The index in a `StepError` does not count that. */
  call<const Steps extends readonly Step[]>(...steps: Steps): Promise<Results<Steps>> {
    return this.callAs(this.envelope.credential, ...steps);
  }

  async callAs<const Steps extends readonly Step[]>(credential: Sender, ...steps: Steps): Promise<Results<Steps>> {
    while (this.freeSlots.length === 0) await this.changes.until(() => this.freeSlots.length > 0, {});
    const slot = this.freeSlots.pop() as number;
    const last = this.sequences[slot] as number;
    this.sequences[slot] = (last + 1) >>> 0;
    const highestSlot = this.sequences.length - 1;
    const sequence = op.SEQUENCE({
      sessionId: this.id,
      sequence: (last + 1) >>> 0,
      slot,
      highestSlot,
      cacheThis: false,
    });
    try {
      const [, ...results] = await sendCompound(this.connection, { ...this.envelope, credential }, [
        sequence,
        ...steps,
      ]);
      return results as Results<Steps>;
    } catch (error) {
      if (!mayHaveUsedSlot(error)) this.sequences[slot] = last;
      if (!(error instanceof StepError)) throw error;
      throw new StepError(error, error.index - 1);
    } finally {
      this.freeSlots.push(slot);
      this.changes.changed();
    }
  }

  /** Ends the session and, if it holds no state, the client ID. It never rejects. */
  async close(): Promise<void> {
    const { connection, envelope } = this;
    await sendCompound(connection, envelope, [op.DESTROY_SESSION({ sessionId: this.id })]).catch(ignore);
    await sendCompound(connection, envelope, [op.DESTROY_CLIENTID({ clientId: this.server.clientId })]).catch(ignore);
    if (this.signer) await signOut(connection, this.signer);
    connection.close();
  }
}

/** Not when SEQUENCE failed, the call was refused, or it could not even be encoded. */
function mayHaveUsedSlot(error: unknown): boolean {
  if (error instanceof StepError) return error.index > 0;
  if (error instanceof RpcRefusal) return error.outcome.kind === 'authError' && error.outcome.why === 'badVerifier';
  return error instanceof NoReply || error instanceof XdrError;
}
