import { randomBytes } from 'node:crypto';
import { resolve } from 'node:path';
import { type Eventually, type Logger, limits, readSetting, SetupError, throttledWarning } from '@weft/runtime';
import { type Bytes, bytesOfBuffer, encode, u32 } from '@weft/xdr';
import { type Authenticator, type Credential, NO_AUTHENTICATOR } from '../messages.ts';
import { ContextTable, type Kept } from './context-table.ts';
import { signed } from './envelope.ts';
import type { GssGate, GssPeer } from './gate.ts';
import type { Identities } from './identities.ts';
import { acquireKeys, COMPLETE, CONTINUE_NEEDED, GssError, type Pointer } from './library.ts';
import { SecurityContext } from './security-context.ts';
import { SequenceWindow, WINDOW } from './sequence-window.ts';
import type { GssCreation, GssCredential } from './wire.ts';

/** Kerberos seldom needs a second round, and nobody has proved anything before the last. */
const MAX_UNFINISHED = 256;
const UNFINISHED_LIFE_MS = 30_000;
const NO_CONTEXT = 8 << 16;
const HANDLE_BYTES = 16;
const KEYTAB_MAGIC = 5;
const NO_TOKEN = Buffer.alloc(0);

type Unfinished = Kept & { readonly context: SecurityContext };

/** A server's side of Kerberos: it makes contexts (RFC 2203 §5.2) and keeps them, in memory only. */
export class GssAcceptor implements GssGate {
  private readonly peers = new ContextTable<GssPeer>((size, address) =>
    limits.allows('maxKerberosContexts', size, address),
  );
  private readonly unfinished = new ContextTable<Unfinished>((size) => size <= MAX_UNFINISHED);
  private readonly warn: ReturnType<typeof throttledWarning>;

  private constructor(
    private readonly keys: Pointer,
    readonly identities: Identities,
    private readonly log: Logger,
  ) {
    this.warn = throttledWarning(log);
  }

  /** Any `nfs/HOST` in the keytab may be asked for. The library reads the file anew for each context. */
  static async open(keytab: string, identities: Identities, log: Logger): Promise<GssAcceptor> {
    const content = await readSetting(keytab);
    const isKeytab = content[0] === KEYTAB_MAGIC;
    content.fill(0);
    if (!isKeytab) throw new SetupError(`${keytab} is not a keytab; give the binary file that kadmin's ktadd writes`);
    // A token that is replayed gets a new handle, which no recorded call has signed. So no file need remember tokens.
    const store = { keytab: `FILE:${resolve(keytab)}`, rcache: 'none:' };
    try {
      return new GssAcceptor(acquireKeys({ type: 'service', text: 'nfs' }, 'accept', store), identities, log);
    } catch (error) {
      if (!(error instanceof GssError)) throw error;
      throw new SetupError(`cannot use ${keytab} (${error.message}); it needs the keys of a principal nfs/HOST`);
    }
  }

  create(credential: GssCredential, token: Buffer, address: string): { result: GssCreation; verifier: Authenticator } {
    let context: SecurityContext | undefined;
    try {
      const isFirst = credential.step === 'begin';
      const handle = isFirst ? bytesOfBuffer(randomBytes(HANDLE_BYTES)) : credential.handle;
      context = isFirst ? new SecurityContext() : this.resume(handle);
      const turn = context.accept(this.keys, token);
      const result = { handle, major: COMPLETE, minor: 0, window: WINDOW, token: turn.token };
      if (turn.isComplete) return { result, verifier: this.establish(handle, address, context) };
      context.hold();
      this.unfinished.add({ handle, address, context, expiresAtMs: performance.now() + UNFINISHED_LIFE_MS });
      return { result: { ...result, major: CONTINUE_NEEDED }, verifier: NO_AUTHENTICATOR };
    } catch (error) {
      if (!(error instanceof GssError)) throw error;
      const { major, minor, message: cause } = error;
      this.warn({ client: address, cause }, 'refused a Kerberos ticket');
      return { result: { handle: '', major, minor, window: 0, token: NO_TOKEN }, verifier: NO_AUTHENTICATOR };
    } finally {
      context?.release();
    }
  }

  find(handle: Bytes): GssPeer | undefined {
    return this.peers.find(handle);
  }

  heardFrom(peer: GssPeer): void {
    this.peers.touch(peer);
  }

  destroy(peer: GssPeer): void {
    this.peers.remove(peer);
  }

  userOf({ principal, service }: GssPeer): Eventually<Credential> {
    return this.identities.userOf(principal, service);
  }

  private resume(handle: Bytes): SecurityContext {
    const entry = this.unfinished.find(handle);
    if (!entry || entry.expiresAtMs <= performance.now()) throw new GssError(NO_CONTEXT, 0);
    entry.context.hold();
    this.unfinished.remove(entry);
    return entry.context;
  }

  private establish(handle: Bytes, address: string, context: SecurityContext): Authenticator {
    const { client: principal, service, seconds } = context.describe();
    const verifier = signed(context, encode(u32, WINDOW));
    const expiresAtMs = performance.now() + seconds * 1000;
    context.hold();
    this.peers.add({ handle, address, context, expiresAtMs, principal, service, window: new SequenceWindow() });
    this.log.debug({ client: address, principal, acceptor: service, seconds }, 'made a Kerberos context');
    return verifier;
  }
}
