import type { OnReadOpts, Socket } from 'node:net';
import { type Endpoint, ignore } from '@weft/runtime';
import { type Bytes, Reader } from '@weft/xdr';
import { buffers, MAX_PAYLOAD_BYTES } from './buffer-pool.ts';
import { Call, type Encryption, type Program } from './call.ts';
import { AUTH_NONE, type Credential, decodeCredential, messageStart } from './messages.ts';
import { Outbox } from './outbox.ts';
import { NoReply, OutgoingCalls, type Request } from './outgoing-calls.ts';
import { RecordAssembler, type RpcRecord } from './record-assembler.ts';

/** Past any of these limits, a connection is not read until some of its replies have left. */
const MAX_ACTIVE_CALLS = 256;
const MAX_UNSENT_BYTES = 256 * 1024;
const MAX_HELD_BYTES = 16 * MAX_PAYLOAD_BYTES;
/** What a connection may hold even when the process is over its budget, so that its small calls still overlap. */
const ASSURED_BYTES = 64 * 1024;
/** A peer that leaves a record unfinished, or its replies unread, for this long is holding memory that others need. */
const STALL_MS = 20_000;
/** When memory is scarce, one of these is too long. */
const STALL_CHECKS = 10;

export interface ConnectionOptions {
  /** What this end serves. Either end may serve and call: NFSv4.1 sends its callbacks on the client's connection. */
  readonly programs: readonly Program[];
  readonly stallMs?: number | undefined;
  /** Told why the connection is being closed from this end: bad input, or a program's unexpected error. */
  readonly onFault?: (connection: Connection, error: unknown) => void;
}

/** One TCP connection that carries RPC in both directions. */
export class Connection {
  /** The memory of the calls in progress and of their unsent replies. */
  heldBytes = 0;
  encryption: Encryption = 'none';
  readonly socket: Socket;
  private readonly assembler: RecordAssembler;
  private readonly outbox: Outbox;
  private readonly outgoing: OutgoingCalls;
  private readonly closeListeners = new Set<() => void>();
  private readonly waiting: Call[] = [];
  private activeCalls = 0;
  private isPaused = false;
  private isStarting = false;
  private stall = { checks: 0, movedBytes: 0 };
  private peer: Endpoint | undefined;
  private programs: readonly Program[];
  private splicedTo: Socket | undefined;
  private lastCredential: { flavor: number; body: Bytes; decoded: Credential } = {
    flavor: AUTH_NONE,
    body: '',
    decoded: undefined,
  };

  constructor(
    open: (onread: OnReadOpts) => Socket,
    private readonly options: ConnectionOptions,
  ) {
    this.programs = options.programs;
    const assembler = new RecordAssembler(
      (record) => this.receive(record),
      () => buffers.isScarce && this.waitForMemory(),
    );
    this.assembler = assembler;
    this.socket = open({
      buffer: () => assembler.nextBuffer(),
      callback: (count, buffer) => {
        try {
          // The buffer is used again by the next read, so the other socket gets a copy.
          if (!this.splicedTo) assembler.received(count);
          else if (!this.splicedTo.write(Buffer.from(buffer.subarray(0, count)))) this.socket.pause();
        } catch (error) {
          this.fault(error);
        }
        if (assembler.isWaiting) this.regulate();
        return true;
      },
    });
    this.outbox = new Outbox(this.socket);
    this.outgoing = new OutgoingCalls(this.outbox);
    this.socket.setNoDelay(true).setKeepAlive(true, 30_000).on('error', ignore);
    const intervalMs = (options.stallMs ?? STALL_MS) / STALL_CHECKS;
    this.socket.setTimeout(intervalMs).on('timeout', () => this.checkStall(intervalMs));
    this.socket.once('close', () => {
      assembler.discard();
      for (const call of this.waiting.splice(0)) call.release();
      this.outgoing.failAll();
      for (const listener of this.closeListeners) listener();
    });
  }

  get remote(): Endpoint {
    this.peer ??= remoteOf(this.socket);
    return this.peer;
  }

  get isClosed(): boolean {
    return this.socket.destroyed;
  }

  /** Returns the function that takes the listener off again. */
  onClose(listener: () => void): () => void {
    this.closeListeners.add(listener);
    return () => this.closeListeners.delete(listener);
  }

  close(): void {
    this.socket.destroy();
  }

  /** From now on this counts as a connection from `remote`, and serves nothing but `programs`. */
  reassign(remote: Endpoint, programs: readonly Program[]): void {
    this.peer = remote;
    this.programs = programs;
  }

  /** Stops speaking RPC, and passes bytes to and from `other` until either closes. No call may be in progress. */
  splice(other: Socket): void {
    this.splicedTo = other;
    // The far end may have reason to read slowly, and a relay is not the one to judge that.
    this.socket.setTimeout(0);
    other.setNoDelay(true).setKeepAlive(true, 30_000).setTimeout(STALL_MS);
    other.on('timeout', () => other.writableLength > 0 && this.close());
    other.on('drain', () => this.socket.resume());
    other.on('error', ignore).on('close', () => this.close());
    this.onClose(() => other.destroy());
    other.pipe(this.socket);
  }

  call<T>(request: Request<T>): Promise<T> {
    return this.isClosed ? Promise.reject(new NoReply('the connection is closed')) : this.outgoing.send(request);
  }

  /** Runs of calls come from one user, so the last credential is kept decoded. */
  credentialOf({ flavor, body }: { flavor: number; body: Bytes }): Credential {
    if (flavor !== this.lastCredential.flavor || body !== this.lastCredential.body) {
      this.lastCredential = { flavor, body, decoded: decodeCredential({ flavor, body }) };
    }
    return this.lastCredential.decoded;
  }

  private receive(record: RpcRecord): void {
    const reader = new Reader(record.buffer, record.length);
    let call: Call | undefined;
    try {
      const { xid, direction } = messageStart.decode(reader);
      if (direction === 'call') call = new Call(this, record, xid, reader);
      else this.outgoing.receive(xid, reader);
    } finally {
      if (!call) buffers.give(record.buffer);
    }
    if (!call) return;
    this.heldBytes += record.buffer.length;
    this.waiting.push(call);
    this.startWaitingCalls();
  }

  /** Load is met by reading the socket more slowly. One call may always run, so that no client starves another. */
  private startWaitingCalls(): void {
    // A call that is answered on the spot comes back here, and the loop below goes on by itself.
    if (this.isStarting) return;
    this.isStarting = true;
    while (this.waiting.length > 0 && !this.isClosed && (this.activeCalls === 0 || this.hasRoom())) {
      this.start(this.waiting.shift() as Call);
    }
    this.isStarting = false;
    this.regulate();
  }

  private regulate(): void {
    const mustPause = this.waiting.length > 0 || this.assembler.isWaiting;
    if (mustPause === this.isPaused) return;
    this.isPaused = mustPause;
    if (mustPause) this.socket.pause();
    else this.socket.resume();
  }

  /** False for a connection that never waits. */
  private waitForMemory(): boolean {
    if (!this.programs.some(({ isRationed }) => isRationed)) return false;
    buffers.whenPlentiful(() => {
      if (this.isClosed) return;
      try {
        this.assembler.proceed();
        this.regulate();
      } catch (error) {
        this.fault(error);
      }
    });
    return true;
  }

  private checkStall(intervalMs: number): void {
    const { socket } = this;
    const isDeaf = socket.writableLength > 0;
    if (!isDeaf && !this.assembler.isMidRecord) return;
    if (!isDeaf && this.isPaused) return void socket.setTimeout(intervalMs);
    const movedBytes = socket.bytesRead + socket.bytesWritten - socket.writableLength;
    this.stall = { checks: movedBytes === this.stall.movedBytes ? this.stall.checks + 1 : 1, movedBytes };
    if (this.stall.checks < STALL_CHECKS && !buffers.isScarce) socket.setTimeout(intervalMs);
    else this.fault(new Error(isDeaf ? 'it does not read its replies' : 'it left a record unfinished'));
  }

  private hasRoom(): boolean {
    // A reply that is made long before the socket takes it has left the processor's cache by then.
    if (this.socket.writableLength >= MAX_UNSENT_BYTES) return false;
    return (
      this.activeCalls < MAX_ACTIVE_CALLS && this.heldBytes < (buffers.isOverBudget ? ASSURED_BYTES : MAX_HELD_BYTES)
    );
  }

  private start(call: Call): void {
    this.activeCalls++;
    try {
      const running = call.run(this.programs);
      if (!running) this.reply(call);
      else {
        running.then(
          () => this.reply(call),
          (error) => this.fail(call, error),
        );
      }
    } catch (error) {
      this.fail(call, error);
    }
  }

  private reply(call: Call): void {
    this.outbox.send(call.reply, () => {
      call.release();
      this.activeCalls--;
      this.startWaitingCalls();
    });
  }

  private fail(call: Call, error: unknown): void {
    if (call.refuse(error)) this.reply(call);
    else {
      call.release();
      this.fault(error);
    }
  }

  private fault(error: unknown): void {
    if (!this.isClosed) this.options.onFault?.(this, error);
    this.close();
  }
}

export function remoteOf({ remoteAddress = '', remotePort = 0 }: Socket): Endpoint {
  return { host: withoutMapping(remoteAddress), port: remotePort };
}

/** An IPv4 peer of an IPv6 socket is given by its IPv4 address. */
export function withoutMapping(address: string): string {
  return address.replace(/^::ffff:(?=[\d.]+$)/, '');
}
