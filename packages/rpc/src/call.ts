import { crc32 } from 'node:zlib';
import type { Endpoint, Eventually } from '@weft/runtime';
import { type Reader, Writer, XdrError } from '@weft/xdr';
import { buffers } from './buffer-pool.ts';
import type { Connection } from './connection.ts';
import {
  type Authenticator,
  type Credential,
  callHeader,
  type Flavor,
  messageStart,
  type Outcome,
  RPC_VERSION,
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
  heldBytes: number;
  credentialOf(authenticator: Authenticator): Credential;
}

export interface Program<Via extends Channel = Connection> {
  readonly number: number;
  readonly version: number;
  /** Whether its callers wait when memory is scarce. Weft's own servers must not, since each may be waiting for the other. */
  readonly isRationed?: boolean;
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
  readonly reply = new Writer(384);
  private readonly outcomeMark: number;
  private readonly borrowed: Buffer[] = [];

  constructor(
    readonly connection: Via,
    private readonly record: RpcRecord,
    readonly xid: number,
    readonly args: Reader,
  ) {
    this.reply.u32(0);
    messageStart.encode(this.reply, { xid, direction: 'reply' });
    this.outcomeMark = this.reply.mark();
  }

  get requestBytes(): number {
    return this.record.length;
  }

  /** The size of the reply so far, with its RPC header and without its record mark. */
  get replyBytes(): number {
    return this.reply.length - 4;
  }

  /** Of the first `bytes` of the arguments that have not been read. */
  checksum(bytes: number): number {
    const { buffer, length } = this.record;
    const start = length - this.args.remaining;
    return crc32(buffer.subarray(start, Math.min(length, start + bytes)));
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
    const program = findProgram(programs, header.program, header.version);
    this.procedure = header.procedure;
    this.credential = this.connection.credentialOf(header.credential);
    this.flavor = this.credential ? 'sys' : 'none';
    replyHeader.encode(this.reply, SUCCESS);
    return this.procedure === NULL_PROCEDURE ? undefined : program.serve(this);
  }

  /** Turns the reply into the RPC error for `error`. False when there is none. */
  refuse(error: unknown): boolean {
    let outcome: Outcome;
    if (error instanceof RpcRefusal) outcome = error.outcome;
    else if (error instanceof XdrError) outcome = { kind: 'garbageArguments' };
    else return false;
    this.reply.rewind(this.outcomeMark);
    replyHeader.encode(this.reply, replyWith(outcome));
    return true;
  }

  release(): void {
    this.borrowed.push(this.record.buffer);
    for (const buffer of this.borrowed) {
      this.connection.heldBytes -= buffer.length;
      buffers.give(buffer);
    }
  }
}

function findProgram<Via extends Channel>(
  programs: readonly Program<Via>[],
  number: number,
  version: number,
): Program<Via> {
  for (const program of programs) if (program.number === number && program.version === version) return program;
  const versions = programs.filter((program) => program.number === number).map((program) => program.version);
  if (versions.length === 0) throw new RpcRefusal({ kind: 'programUnavailable' });
  throw new RpcRefusal({ kind: 'programMismatch', lowest: Math.min(...versions), highest: Math.max(...versions) });
}
