import { crc32 } from 'node:zlib';
import { andThen, type Endpoint, type Eventually } from '@weft/runtime';
import { padded, Reader, Writer, XdrError } from '@weft/xdr';
import { buffers } from './buffer-pool.ts';
import type { Connection } from './connection.ts';
import { type GssEnvelope, SEAL_BYTES } from './gss/envelope.ts';
import { authenticate, decodeGssCredential, type GssGate } from './gss/gate.ts';
import { gssCreation, gssToken } from './gss/wire.ts';
import {
  type Authenticator,
  authError,
  type CallHeader,
  type Credential,
  callHeader,
  type Flavor,
  messageStart,
  type Outcome,
  RPC_VERSION,
  RPCSEC_GSS,
  RpcRefusal,
  replyHeader,
  replyWith,
} from './messages.ts';
import type { RpcRecord } from './record-assembler.ts';

/** `mutual` is TLS with a client certificate that has been verified. */
export type Encryption = 'none' | 'tls' | 'mutual';

/** What a call came by: a connection, or a datagram. */
export interface Channel {
  readonly remote: Endpoint;
  readonly isClosed: boolean;
  readonly encryption: Encryption;
  /** False for an address that nothing on this port will serve. */
  readonly isWelcome?: boolean;
  heldBytes: number;
  credentialOf(authenticator: Authenticator): Credential;
}

export interface Program<Via extends Channel = Connection> {
  readonly number: number;
  readonly version: number;
  /** Whether its callers wait when memory is scarce. Weft's own servers must not, since each may be waiting for the other. */
  readonly isRationed?: boolean;
  /** Turns RPCSEC_GSS on, also for the programs that are served beside this one. */
  readonly gss?: GssGate | undefined;
  /**
   * Reads `call.args` and writes `call.reply`. Throwing an `RpcRefusal` or an `XdrError` sends the matching RPC
   * error, and any other error closes the connection. The NULL procedure never gets here.
   */
  serve(call: Call<Via>): Eventually<void>;
}

const NULL_PROCEDURE = 0;
const SUCCESS = replyWith({ kind: 'success' });

/** One incoming call. Payloads decoded from it, and buffers borrowed through it, are good until its reply is sent. */
export class Call<Via extends Channel = Connection> {
  procedure = NULL_PROCEDURE;
  credential: Credential = undefined;
  flavor: Flavor = 'none';
  /** Who Kerberos has proved the caller to be. `credential` is then the user that this maps to. */
  principal: string | undefined;
  /** Set for a call that is to end without a reply. */
  isUnanswered = false;
  readonly reply = new Writer(384);
  private envelope: GssEnvelope | undefined;
  /** What `args` reads to the end of: the record, or what was sealed in it. */
  private body: RpcRecord;
  private readonly outcomeMark: number;
  private readonly borrowed: Buffer[] = [];

  constructor(
    readonly connection: Via,
    private readonly record: RpcRecord,
    readonly xid: number,
    public args: Reader,
  ) {
    this.body = record;
    this.reply.u32(0);
    messageStart.encode(this.reply, { xid, direction: 'reply' });
    this.outcomeMark = this.reply.mark();
  }

  get requestBytes(): number {
    return this.record.length;
  }

  /** The size of the reply so far, with its RPC header and any seal, and without its record mark. */
  get replyBytes(): number {
    return this.reply.length - 4 + (this.envelope && this.flavor !== 'krb5' ? SEAL_BYTES : 0);
  }

  /** Of the first `bytes` of the arguments that have not been read. */
  checksum(bytes: number): number {
    return crc32(this.unread(bytes));
  }

  /** The arguments that have not been read, or the first `bytes` of them. */
  unread(bytes = this.args.remaining): Buffer {
    const { buffer, length } = this.body;
    const start = length - this.args.remaining;
    return buffer.subarray(start, Math.min(length, start + bytes));
  }

  /** A buffer of exactly `bytes`, with stale content. Borrow before waiting for anything, so that load is seen early. */
  borrow(bytes: number): Buffer {
    const buffer = buffers.take(bytes);
    this.borrowed.push(buffer);
    this.connection.heldBytes += buffer.length;
    return buffer.subarray(0, bytes);
  }

  /** Reads the header and runs the procedure. */
  run(programs: readonly Program<Via>[]): Eventually<void> {
    if (this.args.u32() !== RPC_VERSION) {
      throw new RpcRefusal({ kind: 'rpcMismatch', lowest: RPC_VERSION, highest: RPC_VERSION });
    }
    const header = callHeader.decode(this.args);
    this.procedure = header.procedure;
    if (header.credential.flavor === RPCSEC_GSS) return this.runSecured(programs, header);
    const program = findProgram(programs, header);
    this.credential = this.connection.credentialOf(header.credential);
    this.flavor = this.credential ? 'sys' : 'none';
    replyHeader.encode(this.reply, SUCCESS);
    return this.procedure === NULL_PROCEDURE ? undefined : program.serve(this);
  }

  /** RFC 2203 §5.2 to §5.4 */
  private runSecured(programs: readonly Program<Via>[], header: CallHeader): Eventually<void> {
    const gate = programs.find(({ gss }) => gss)?.gss;
    if (!gate) throw authError('badCredential');
    const credential = decodeGssCredential(header.credential);
    const { step } = credential;
    if (step !== 'data' && this.procedure !== NULL_PROCEDURE) throw authError('badCredential');
    if (step === 'begin' || step === 'continue') {
      findProgram(programs, header);
      if (this.connection.isWelcome === false) throw authError('badCredential');
      const { result, verifier } = gate.create(credential, gssToken.decode(this.args), this.connection.remote.host);
      replyHeader.encode(this.reply, replyWith({ kind: 'success' }, verifier));
      return gssCreation.encode(this.reply, result);
    }

    const signedBytes = this.record.length - this.args.remaining - 8 - padded(header.verifier.body.length);
    const genuine = authenticate(gate, credential, this.record.buffer.subarray(0, signedBytes), header.verifier);
    this.isUnanswered = !genuine;
    if (!genuine) return undefined;
    const { peer, envelope } = genuine;
    envelope.context.hold();
    this.envelope = envelope;
    this.flavor = envelope.flavor;
    this.principal = peer.principal;
    const program = findProgram(programs, header);
    replyHeader.encode(this.reply, replyWith({ kind: 'success' }, envelope.replyVerifier()));
    envelope.begin(this.reply);
    const seal = (): void => envelope.seal(this.reply, (bytes) => this.borrow(bytes));
    if (step === 'destroy') gate.destroy(peer);
    if (this.procedure === NULL_PROCEDURE) return seal();

    const buffer = envelope.open(this.args);
    this.body = { buffer, length: buffer.length };
    this.args = new Reader(buffer);
    return andThen(gate.userOf(peer), (user) => {
      this.credential = user;
      return andThen(program.serve(this), seal);
    });
  }

  /** Turns the reply into the RPC error for `error`. False when there is none. */
  refuse(error: unknown): boolean {
    let outcome: Outcome;
    if (error instanceof RpcRefusal) outcome = error.outcome;
    else if (error instanceof XdrError) outcome = { kind: 'garbageArguments' };
    else return false;
    this.reply.rewind(this.outcomeMark);
    replyHeader.encode(this.reply, replyWith(outcome, this.envelope?.replyVerifier()));
    return true;
  }

  release(): void {
    this.envelope?.context.release();
    this.envelope = undefined;
    this.borrowed.push(this.record.buffer);
    for (const buffer of this.borrowed) {
      this.connection.heldBytes -= buffer.length;
      buffers.give(buffer);
    }
  }
}

function findProgram<Via extends Channel>(
  programs: readonly Program<Via>[],
  { program: number, version }: CallHeader,
): Program<Via> {
  for (const program of programs) if (program.number === number && program.version === version) return program;
  const versions = programs.filter((program) => program.number === number).map((program) => program.version);
  if (versions.length === 0) throw new RpcRefusal({ kind: 'programUnavailable' });
  throw new RpcRefusal({ kind: 'programMismatch', lowest: Math.min(...versions), highest: Math.max(...versions) });
}
