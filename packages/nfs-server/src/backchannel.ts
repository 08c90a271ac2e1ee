import {
  CALLBACK_VERSION,
  CALLBACKS,
  type CallbackName,
  COMPOUND_PROCEDURE,
  callbackHeader,
  encodeRequest,
  type Operation,
  type ReferringCalls,
} from '@weft/nfs';
import type { Connection } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import { type Answer, CALLBACK_TIMEOUT_MS, type CallbackPath, decodeAnswer } from './callback-path.ts';
import type { CallbackSender } from './callback-security.ts';

const MAX_QUEUED_CALLBACKS = 1024;

/** A session's way back to its client (RFC 8881 §2.10.3.1). Callbacks take turns on slot 0. */
export class Backchannel implements CallbackPath {
  readonly connections = new Set<Connection>();
  private program = 0;
  private sender: CallbackSender | undefined;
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
    return this.sender?.isUsable() === true && this.connections.size > 0;
  }

  /** Whether the client should offer a new Kerberos context. */
  get hasLostContext(): boolean {
    return this.sender?.isUsable() === false;
  }

  /** Whether the client had a backchannel and should bind a new connection to it. */
  get isLost(): boolean {
    return this.hasHadConnection && this.connections.size === 0;
  }

  add(connection: Connection): void {
    this.connections.add(connection);
    this.hasHadConnection = true;
  }

  /** Without a sender, the client cannot be called. */
  configure(program: number, sender: CallbackSender | undefined): void {
    this.program = program;
    this.sender = sender;
  }

  async send(name: CallbackName, args: unknown, referring: readonly ReferringCalls[]): Promise<Answer | undefined> {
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
  ): Promise<Answer | undefined> {
    const connection = [...this.connections].at(-1);
    if (!connection || !this.sender?.isUsable()) return undefined;
    const sequence = (this.sequence + 1) >>> 0;
    const slot = { sessionId: this.sessionId, sequence, slot: 0, highestSlot: 0, cacheThis: false, referring };
    const answer = await connection
      .call({
        program: this.program,
        credential: this.sender.credential,
        version: CALLBACK_VERSION,
        procedure: COMPOUND_PROCEDURE,
        timeoutMs: CALLBACK_TIMEOUT_MS,
        encodeArgs: (writer) => {
          callbackHeader.encode(writer, { tag: '', minorVersion: this.minorVersion, ident: 0, operations: 2 });
          encodeRequest(writer, CALLBACKS.CB_SEQUENCE, slot);
          encodeRequest(writer, operation, args);
        },
        decodeResult: (reader) => decodeAnswer(reader, operation, true),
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
    if (answer.reached) {
      this.sequence = sequence;
      this.isInDoubt = false;
    }
    return answer;
  }
}
