import type { OnReadOpts, Socket } from 'node:net';
import { type Deferred, deferred, type Endpoint, ignore, limits, type TlsEnd } from '@weft/runtime';
import { type Bytes, Reader } from '@weft/xdr';
import { buffers, MAX_PAYLOAD_BYTES, MAX_RECORD_BYTES } from './buffer-pool.ts';
import { Call, type Encryption, type Program } from './call.ts';
import { AUTH_NONE, type Credential, decodeCredential, messageStart } from './messages.ts';
import { Outbox } from './outbox.ts';
import { NoReply, OutgoingCalls, type Request } from './outgoing-calls.ts';
import { RecordAssembler, type RpcRecord } from './record-assembler.ts';
import { sentBytes, type Watch, watchForStall } from './stall-watch.ts';
import { invitation, isInvitation, kindOfCall, probe, RPC_PROTOCOL } from './start-tls.ts';

/** Past any of these limits, a connection is not read until some of its replies have left. */
const MAX_ACTIVE_CALLS = 256;
const MAX_UNSENT_BYTES = 256 * 1024;
const MAX_HELD_BYTES = 16 * MAX_PAYLOAD_BYTES;
/** What a connection may hold even when the process is over its budget, so that its small calls still overlap. */
const ASSURED_BYTES = 64 * 1024;
/** A peer that leaves a record unfinished, or its replies unread, for this long is holding memory that others need. */
const STALL_MS = 20_000;
/** Enough for the calls that prove the cluster key. */
const MAX_UNPROVEN_RECORD_BYTES = 4096;
const MAX_UNPROVEN_RECORDS = 16;
const SPURIOUS = 'it sent more between the AUTH_TLS probe and the handshake';

/** A `client` is held to the configured limits. A `peer` is one of Weft's servers, or a server that this end called. */
export type Standing = 'client' | 'unproven' | 'peer';

export interface Terms {
  /** What this end serves. Either end may serve and call: NFSv4.1 sends its callbacks on the client's connection. */
  readonly programs: readonly Program[];
  readonly standing: Standing;
  /** Offered to a caller that asks for TLS. */
  readonly tls?: TlsEnd | undefined;
  readonly stallMs?: number | undefined;
  /** Told of a client's first call, or that an unproven caller has become a peer. */
  readonly onSettled?: () => void;
  readonly isWelcome?: () => boolean;
  /** Told why the connection is being closed from this end: bad input, or a program's unexpected error. */
  readonly onFault?: (connection: Connection, error: unknown) => void;
}

/**
 * A connection may turn to TLS only while it is `new` or has just been `pinged`, so that nothing that was said in the
 * clear, such as the binding of a session, counts as encrypted afterwards.
 */
type Phase = 'new' | 'pinged' | 'probing' | 'securing' | 'proving' | 'open';

/** One TCP connection that carries RPC in both directions. */
export class Connection {
  /** The memory of the calls in progress and of their unsent replies. */
  heldBytes = 0;
  encryption: Encryption = 'none';
  /** What carries the records: the TCP socket, or TLS on top of it. */
  socket: Socket;
  private readonly tcp: Socket;
  private readonly assembler: RecordAssembler;
  private readonly outbox: Outbox;
  private readonly outgoing: OutgoingCalls;
  private readonly closeListeners = new Set<() => void>();
  private readonly waiting: Call[] = [];
  private activeCalls = 0;
  private isPaused = false;
  private isStarting = false;
  private phase: Phase = 'new';
  private probeAnswer: Deferred<boolean> | undefined;
  private endWatch: () => void = ignore;
  private splicedTo: Socket | undefined;
  private lastCredential: { flavor: number; body: Bytes; decoded: Credential } = {
    flavor: AUTH_NONE,
    body: '',
    decoded: undefined,
  };

  constructor(
    open: (onread: OnReadOpts) => Socket,
    private terms: Terms,
    private peer?: Endpoint,
  ) {
    const assembler = new RecordAssembler(
      (record) => this.receive(record),
      () => buffers.isScarce && this.waitForMemory(),
    );
    this.assembler = assembler;
    this.tcp = open({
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
    this.socket = this.tcp;
    this.outbox = new Outbox(this.socket);
    this.outgoing = new OutgoingCalls(this.outbox);
    this.socket.setNoDelay(true).setKeepAlive(true, 30_000).on('error', ignore);
    this.applyTerms(terms);
    this.tcp.once('close', () => {
      this.endWatch();
      this.probeAnswer?.reject(new NoReply('the connection closed'));
      assembler.discard();
      for (const call of this.waiting.splice(0)) call.release();
      this.outgoing.failAll();
      for (const listener of this.closeListeners) listener();
    });
  }

  get remote(): Endpoint {
    this.peer ??= remoteOf(this.tcp);
    return this.peer;
  }

  /** False for a client that no export rule has. It asks the rules, so it is not for every call. */
  get isWelcome(): boolean {
    return this.terms.isWelcome?.() ?? true;
  }

  get isClosed(): boolean {
    return this.tcp.destroyed;
  }

  /** Returns the function that takes the listener off again. */
  onClose(listener: () => void): () => void {
    this.closeListeners.add(listener);
    return () => this.closeListeners.delete(listener);
  }

  close(): void {
    this.socket.destroy();
  }

  /** The caller has proved that it is one of the cluster's servers. */
  trust(): void {
    if (this.terms.standing !== 'unproven') return;
    this.applyTerms({ ...this.terms, standing: 'peer' });
    this.terms.onSettled?.();
  }

  /** From now on this counts as a new connection from `remote`. What encrypts the way so far is not that client's. */
  reassign(remote: Endpoint, terms: Terms): void {
    this.peer = remote;
    this.encryption = 'none';
    this.phase = 'new';
    this.applyTerms(terms);
  }

  /** Turns a connection to TLS on which nothing has been sent. False when the server does not offer that. */
  async startTls(tls: TlsEnd, host: string): Promise<boolean> {
    this.phase = 'probing';
    this.probeAnswer = deferred();
    this.outbox.send(probe(), ignore);
    if (!(await this.probeAnswer.promise)) return false;
    await this.leavePlaintext();
    this.resumeOn(await tls.connect(this.socket, RPC_PROTOCOL, host), 'tls');
    return true;
  }

  /** Stops speaking RPC, and passes bytes to and from `other` until either closes. No call may be in progress. */
  splice(other: Socket): void {
    this.splicedTo = other;
    // The far end may have reason to read slowly, and a relay is not the one to judge that.
    this.endWatch();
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

  private applyTerms(terms: Terms): void {
    const { standing } = terms;
    const { maxRecordBytes, maxRecordSeconds } = limits.values;
    this.terms = terms;
    const maxBytes = { client: maxRecordBytes, unproven: MAX_UNPROVEN_RECORD_BYTES, peer: MAX_RECORD_BYTES };
    this.assembler.maxBytes = Math.min(maxBytes[standing], MAX_RECORD_BYTES);
    this.endWatch();
    if (this.isClosed) return;
    this.endWatch = watchForStall({
      tcp: this.tcp,
      limitMs: terms.stallMs ?? (standing === 'client' ? maxRecordSeconds * 1000 : STALL_MS),
      owed: () => this.owed(),
      onStall: (stall) => this.fault(stall),
    });
  }

  private owed(): ReturnType<Watch['owed']> {
    const isPeer = this.terms.standing === 'peer';
    if (!isPeer && (this.phase === 'new' || this.phase === 'securing')) return { debt: 'call', progress: 0 };
    if (this.socket.writableLength > 0) return { debt: 'reading', progress: sentBytes(this.tcp) };
    if (!this.assembler.isMidRecord || this.isPaused) return undefined;
    // A peer may be behind a slow link. Anybody else could keep a buffer for ever by a byte now and then.
    return { debt: 'record', progress: isPeer ? this.tcp.bytesRead : this.assembler.progress };
  }

  /** Looks at the records that come before the connection is open. True for one that is not to be served. */
  private negotiate(record: RpcRecord, xid: number, isCall: boolean): boolean {
    if (this.phase === 'securing') throw new Error(SPURIOUS);
    if (this.phase === 'probing') {
      this.probeAnswer?.resolve(isInvitation(record));
      this.phase = 'securing';
      return true;
    }
    const { tls, standing, onSettled } = this.terms;
    if (standing === 'peer') this.phase = 'open';
    if (standing === 'unproven' && this.assembler.records > MAX_UNPROVEN_RECORDS)
      throw new Error('it sent too much before its token');
    if (standing === 'peer' || this.phase === 'proving' || !isCall) return false;
    const kind = kindOfCall(record);
    if (kind === 'probe' && tls && this.encryption === 'none' && this.waiting.length === 0) {
      this.phase = 'securing';
      this.acceptTls(tls, xid).catch((error) => this.fault(error));
      return true;
    }
    this.phase = kind !== 'other' ? 'pinged' : standing === 'unproven' ? 'proving' : 'open';
    if (standing === 'client') onSettled?.();
    return false;
  }

  private async acceptTls(tls: TlsEnd, xid: number): Promise<void> {
    await this.leavePlaintext();
    await new Promise<void>((sent) => this.outbox.send(invitation(xid), sent));
    if (this.isClosed) return;
    const { socket, isMutual, distrust } = await tls.accept(this.socket, RPC_PROTOCOL).catch((error) => {
      // The socket has closed by now, which `fault` would take for a close by this end.
      this.terms.onFault?.(this, error);
      throw error;
    });
    if (distrust) throw new Error(`its certificate is not trusted (${distrust})`);
    this.resumeOn(socket, isMutual ? 'mutual' : 'tls');
  }

  /** RFC 9289 §5.1.1. What comes later than the read at hand goes to the handshake, and fails that. */
  private async leavePlaintext(): Promise<void> {
    this.socket.pause().off('data', this.onDecrypted);
    await Promise.resolve();
    if (this.assembler.isMidRecord || this.isClosed) throw new Error(SPURIOUS);
  }

  private resumeOn(socket: Socket, encryption: Encryption): void {
    this.socket = socket;
    this.outbox.socket = socket;
    this.encryption = encryption;
    this.phase = 'new';
    socket.on('data', this.onDecrypted);
  }

  private readonly onDecrypted = (chunk: Buffer): void => {
    try {
      if (this.isClosed) return;
      if (!this.splicedTo) this.assembler.push(chunk);
      else if (!this.splicedTo.write(chunk)) this.socket.pause();
    } catch (error) {
      this.fault(error);
    }
    if (this.assembler.isWaiting) this.regulate();
  };

  private receive(record: RpcRecord): void {
    const reader = new Reader(record.buffer, record.length);
    let call: Call | undefined;
    try {
      const { xid, direction } = messageStart.decode(reader);
      if (this.phase !== 'open' && this.negotiate(record, xid, direction === 'call')) return;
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
    if (!this.terms.programs.some(({ isRationed }) => isRationed)) return false;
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
      const running = call.run(this.terms.programs);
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
    const done = (): void => {
      call.release();
      this.activeCalls--;
      this.startWaitingCalls();
    };
    if (call.isUnanswered) done();
    else this.outbox.send(call.reply, done);
  }

  private fail(call: Call, error: unknown): void {
    if (call.refuse(error)) this.reply(call);
    else {
      call.release();
      this.fault(error);
    }
  }

  private fault(error: unknown): void {
    if (!this.isClosed) this.terms.onFault?.(this, error);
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
