/** Both ends of the way onto a peer channel: TLS where the cluster has it, and then the proof of the key. */
import { type Challenge, type ClusterKey, Gatekeeper, obtainToken, REFUSALS } from '@weft/proto';
import { type Connection, connect, NoReply, RpcRefusal } from '@weft/rpc';
import { formatEndpoint, SetupError, TlsMismatch, throttledWarning } from '@weft/runtime';
import { endpointOf } from './cluster-map.ts';

/** The two calls, as one program makes them. */
export interface PeerGreeting {
  challenge(connection: Connection, nonce: string): Promise<Challenge>;
  authenticate(connection: Connection, token: string): Promise<unknown>;
}

/** Most callers just try again, so what no retry will mend is logged here. */
const warnings = new WeakMap<ClusterKey, ReturnType<typeof throttledWarning>>();

/** `timeoutMs` holds for connecting, and again for the proof. */
export async function connectToPeer(
  address: string,
  key: ClusterKey,
  timeoutMs: number,
  greeting: PeerGreeting,
): Promise<Connection> {
  const tls = key.tls?.isStarted ? key.tls : undefined;
  let connection: Connection | undefined;
  let timer: NodeJS.Timeout | undefined;
  let isLate = false;
  try {
    const made = await connect(endpointOf(address), { timeoutMs, tls });
    connection = made;
    timer = setTimeout(() => {
      isLate = true;
      made.close();
    }, timeoutMs);
    const ask = (nonce: string): Promise<Challenge> =>
      greeting.challenge(made, nonce).catch((error) => {
        if (error instanceof RpcRefusal && error.outcome.kind === 'authError')
          throw new TlsMismatch(`${address} ${REFUSALS.plaintext}`);
        // In TLS 1.3 the caller has finished its handshake before the server sees its certificate.
        if (tls && error instanceof NoReply && made.isClosed && !isLate)
          throw new TlsMismatch(`${address} hung up, as it does on a certificate that it does not trust; see its log`);
        throw error;
      });
    await greeting.authenticate(made, await obtainToken(key, address, ask));
    return made;
  } catch (error) {
    connection?.close();
    if (error instanceof SetupError) {
      const warn = warnings.get(key) ?? throttledWarning(key.log);
      warnings.set(key, warn);
      warn({ cause: error.message }, 'cannot use a peer');
    }
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

/** Its methods throw the `RpcRefusal` that the caller is to get. */
export class PeerGate {
  private readonly gatekeeper: Gatekeeper;

  constructor(private readonly key: ClusterKey) {
    this.gatekeeper = new Gatekeeper(key);
  }

  challenge(connection: Connection, nonce: string): Challenge {
    this.requireTls(connection);
    return this.gatekeeper.challenge(nonce, formatEndpoint(connection.remote));
  }

  admit(connection: Connection, token: string): void {
    this.requireTls(connection);
    if (!this.gatekeeper.admits(token, formatEndpoint(connection.remote)))
      throw new RpcRefusal({ kind: 'authError', why: 'badCredential' });
    connection.trust();
  }

  private requireTls({ encryption, remote }: Connection): void {
    if (!this.key.tls?.isRequired || encryption === 'mutual') return;
    const cause = encryption === 'none' ? REFUSALS.plaintext : REFUSALS.certificate('it showed none');
    this.gatekeeper.refused(formatEndpoint(remote), `this server ${cause}`);
    throw new RpcRefusal({ kind: 'authError', why: 'tooWeak' });
  }
}
