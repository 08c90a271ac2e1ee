/** A client's side of Kerberos. It is for tools and tests: the library blocks while it asks the KDC. */
import { randomUUID } from 'node:crypto';
import { ignore } from '@weft/runtime';
import { type Bytes, encode, u32 } from '@weft/xdr';
import type { Connection } from '../connection.ts';
import { type Authenticator, authError } from '../messages.ts';
import { isSigned } from './envelope.ts';
import type { GssGate } from './gate.ts';
import { acquireKeys, COMPLETE, GssError, isError, type Pointer } from './library.ts';
import { SecurityContext } from './security-context.ts';
import { SequenceWindow } from './sequence-window.ts';
import { GssSigner, gssAuthenticator } from './signer.ts';
import { GSS_SERVICES, type GssCreation, type GssFlavor, gssCreation, gssToken } from './wire.ts';

const TIMEOUT_MS = 30_000;

interface Target {
  readonly program: number;
  readonly version: number;
}

export class GssInitiator {
  readonly keys: Pointer;

  /** Without a keytab, the tickets are those that `kinit` has got. */
  constructor(principal: string, keytab?: string) {
    const store = keytab ? { client_keytab: `FILE:${keytab}`, ccache: `MEMORY:${randomUUID()}` } : undefined;
    this.keys = acquireKeys({ type: 'principal', text: principal }, 'initiate', store ?? {});
  }

  /** Makes a context with the principal `service` (RFC 2203 §5.2). It is good on any connection to that server. */
  async establish(connection: Connection, target: Target & { service: string; flavor: GssFlavor }): Promise<GssSigner> {
    const context = new SecurityContext();
    try {
      let turn = context.initiate(this.keys, target.service, Buffer.alloc(0));
      for (let handle = ''; ; ) {
        const answer = await exchange(connection, target, handle, turn.token);
        if (isError(answer.major)) throw new GssError(answer.major, 0);
        if (!turn.isComplete) turn = context.initiate(this.keys, target.service, answer.token);
        else if (answer.major !== COMPLETE) throw authError('badVerifier');
        handle = answer.handle;
        if (answer.major !== COMPLETE) continue;
        if (!isSigned(context, encode(u32, answer.window), answer.verifier)) throw authError('badVerifier');
        return new GssSigner(context, handle, target.flavor);
      }
    } catch (error) {
      context.release();
      throw error;
    }
  }
}

function exchange(
  connection: Connection,
  { program, version }: Target,
  handle: Bytes,
  token: Buffer,
): Promise<GssCreation & { verifier: Authenticator }> {
  const step = handle === '' ? 'begin' : 'continue';
  const credential = gssAuthenticator({ step, sequence: 0, service: GSS_SERVICES.krb5, handle });
  return connection.call({
    ...{ program, version, procedure: 0, timeoutMs: TIMEOUT_MS },
    credential: { stamp: () => ({ credential }) },
    encodeArgs: (writer) => gssToken.encode(writer, token),
    decodeResult(reader, verifier) {
      const result = gssCreation.decode(reader);
      return { ...result, token: Buffer.from(result.token), verifier };
    },
  });
}

/** Ends a context at both ends (§5.4). It never rejects. */
export async function destroyContext(connection: Connection, target: Target, signer: GssSigner): Promise<void> {
  const credential = { stamp: () => signer.stamp('destroy', 'krb5') };
  const request = { ...target, procedure: 0, credential, timeoutMs: TIMEOUT_MS };
  await connection.call({ ...request, encodeArgs: ignore, decodeResult: ignore }).catch(ignore);
  signer.context.release();
}

/** Admits the callbacks that a server makes with a client's own context, under `handle` (RFC 8881 §2.10.8.2). */
export function callbackGate({ context }: GssSigner, handle: Bytes): GssGate {
  const { client: service, service: principal, seconds } = context.describe();
  const expiresAtMs = performance.now() + seconds * 1000;
  const peer = { handle, address: '', context, expiresAtMs, principal, service, window: new SequenceWindow() };
  return {
    create() {
      throw authError('rejectedCredential');
    },
    find: (asked) => (asked === handle ? peer : undefined),
    heardFrom: ignore,
    destroy: ignore,
    userOf: () => undefined,
  };
}
