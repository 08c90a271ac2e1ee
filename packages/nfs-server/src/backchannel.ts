import {
  type Args,
  CALLBACK_VERSION,
  CALLBACKS,
  type CallbackArgs,
  type CallbackName,
  COMPOUND_PROCEDURE,
  callbackHeader,
  compoundReplyHeader,
  decodeResult,
  encodeRequest,
  NfsError,
  type Operation,
  type ReferringCalls,
  type Status,
} from '@weft/nfs';
import type { Connection, Credential } from '@weft/rpc';
import type { Bytes, Reader } from '@weft/xdr';

const REPLY_TIMEOUT_MS = 5000;
const MAX_QUEUED_CALLBACKS = 1024;

interface Answer {
  readonly status: Status;
  /** False when CB_SEQUENCE failed, which leaves the client's slot as it was. */
  readonly usedSlot: boolean;
}

/** A session's way back to its client (RFC 8881 §2.10.3.1). Callbacks take turns on slot 0. */
export class Backchannel {
  readonly connections = new Set<Connection>();
  private target: { readonly program: number; readonly credential: Credential } | undefined;
  private sequence = 0;
  /** Whether the client may have missed the callback that had `sequence`. */
  private isInDoubt = false;
  private hasHadConnection = false;
  private queue: Promise<unknown> = Promise.resolve();
  private queued = 0;

  constructor(
    private readonly sessionId: Bytes,
    private readonly minorVersion: number,
  ) {}

  get isUp(): boolean {
    return this.target !== undefined && this.connections.size > 0;
  }

  /** Whether the client had a backchannel and should bind a new connection to it. */
  get isLost(): boolean {
    return this.hasHadConnection && this.connections.size === 0;
  }

  add(connection: Connection): void {
    this.connections.add(connection);
    this.hasHadConnection = true;
  }

  /** A client that offers only RPCSEC_GSS cannot be called. */
  configure({ callbackProgram: program, callbackSecurity }: Args<'BACKCHANNEL_CTL'>): void {
    const security = callbackSecurity.find(({ kind }) => kind !== 'gss');
    this.target = security && { program, credential: security.kind === 'system' ? security.user : undefined };
  }

  /** Resolves to the client's answer, or to undefined when none could be had. */
  async send<Name extends CallbackName>(
    name: Name,
    args: CallbackArgs<Name>,
    referring: readonly ReferringCalls[],
  ): Promise<Status | undefined> {
    if (!this.isUp || this.queued >= MAX_QUEUED_CALLBACKS) return undefined;
    this.queued++;
    const turn = this.queue.then(() => this.exchange(CALLBACKS[name], args, referring));
    this.queue = turn;
    return turn.finally(() => this.queued--);
  }

  private async exchange(
    operation: Operation,
    args: unknown,
    referring: readonly ReferringCalls[],
  ): Promise<Status | undefined> {
    const connection = [...this.connections].at(-1);
    if (!connection || !this.target) return undefined;
    const sequence = (this.sequence + 1) >>> 0;
    const slot = { sessionId: this.sessionId, sequence, slot: 0, highestSlot: 0, cacheThis: false, referring };
    const answer = await connection
      .call({
        ...this.target,
        version: CALLBACK_VERSION,
        procedure: COMPOUND_PROCEDURE,
        timeoutMs: REPLY_TIMEOUT_MS,
        encodeArgs: (writer) => {
          callbackHeader.encode(writer, { tag: '', minorVersion: this.minorVersion, ident: 0, operations: 2 });
          encodeRequest(writer, CALLBACKS.CB_SEQUENCE, slot);
          encodeRequest(writer, operation, args);
        },
        decodeResult: decodeAnswer,
      })
      .catch(() => undefined);

    if (!answer) {
      // The next SEQUENCE reply asks the client to bind a connection again.
      this.connections.delete(connection);
      if (!this.isInDoubt) this.sequence = sequence;
      this.isInDoubt = true;
      return undefined;
    }
    if (answer.status === 'SEQ_MISORDERED' && this.isInDoubt) {
      this.sequence = (this.sequence - 1) >>> 0;
      this.isInDoubt = false;
      return this.exchange(operation, args, referring);
    }
    if (answer.status === 'RETRY_UNCACHED_REP' && this.isInDoubt) {
      this.sequence = sequence;
      this.isInDoubt = false;
      return this.exchange(operation, args, referring);
    }
    if (answer.usedSlot) {
      this.sequence = sequence;
      this.isInDoubt = false;
    }
    return answer.status;
  }
}

function decodeAnswer(reader: Reader): Answer {
  const { status, operations } = compoundReplyHeader.decode(reader);
  try {
    if (operations > 0) decodeResult(reader, CALLBACKS.CB_SEQUENCE);
    return { status, usedSlot: operations > 0 };
  } catch (error) {
    if (error instanceof NfsError) return { status: error.status, usedSlot: false };
    throw error;
  }
}
