import { randomBytes } from 'node:crypto';
import { type Args, fromNetworkAddress, NfsError, type Result, toNetworkAddress } from '@weft/nfs';
import {
  applicantOf,
  CallbackConnection,
  type CallbackTarget,
  type Client,
  type ClientRegistry,
  claimOn,
  principalOf,
} from '@weft/nfs-server';
import type { Call, Connection } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import type { Recovery } from '../state/recovery.ts';

/** What one SETCLIENTID has asked for. */
interface Proposal {
  readonly verifier: Bytes;
  readonly callbacks: CallbackTarget | undefined;
}

/** The client IDs of NFSv4.0 (RFC 7530 §9.1.1). */
export class SessionlessClients {
  private readonly proposed = new WeakMap<Client, Proposal>();
  private readonly confirmed = new WeakMap<Client, Proposal>();
  private readonly users = new WeakMap<Connection, Client | 'several'>();

  constructor(
    private readonly registry: ClientRegistry,
    private readonly recovery: Recovery,
    private readonly localAddress: string | undefined,
  ) {}

  /** §16.33 */
  propose(call: Call, args: Args<'SETCLIENTID'>): Result<'SETCLIENTID'> {
    const { registry } = this;
    const { owner, verifier } = args;
    const { host } = call.connection.remote;
    const principal = principalOf(call);
    if (this.recovery.isReserved(applicantOf(call, args))) throw new NfsError('DELAY');
    const known = registry.confirmedFor(owner);
    if (known && this.isAnothers(known, call, verifier)) {
      // Linux gives up for good on CLID_INUSE, and a host that has only moved should get in when its lease has ended.
      if (claimOn(known, call, verifier) === 'otherHost') throw new NfsError('DELAY');
      const endpoint = this.confirmed.get(known)?.callbacks?.endpoint ?? { host: known.address, port: 0 };
      throw new NfsError('CLID_INUSE', toNetworkAddress(endpoint));
    }
    if (known) this.proposed.delete(known);
    registry.dropUnconfirmed(owner);
    const isSame = known?.kind === 'sessionless' && known.verifier === verifier && known.principal === principal;
    const client = isSame ? known : registry.register(owner, verifier, principal, host, 'sessionless');

    // Otherwise a client could have this server connect to anything that it can reach.
    const endpoint = fromNetworkAddress(args.callbackAddress);
    const isOwn = endpoint?.host === host && endpoint.port > 0 && endpoint.port < 65_536;
    const callbacks = isOwn
      ? { endpoint, program: args.callbackProgram, ident: args.ident, localAddress: this.localAddress }
      : undefined;
    const proposal = { verifier: randomBytes(8).toString('latin1'), callbacks };
    this.proposed.set(client, proposal);
    return { clientId: client.id, verifier: proposal.verifier };
  }

  /** §16.34. A client that has restarted must not meet its own old locks, so the reply waits until they are gone. */
  async confirm(call: Call, { clientId, verifier }: Args<'SETCLIENTID_CONFIRM'>): Promise<void> {
    const { registry } = this;
    const client = registry.find(clientId);
    const proposal =
      client && [this.proposed.get(client), this.confirmed.get(client)].find((each) => each?.verifier === verifier);
    if (!client || !proposal) throw new NfsError('STALE_CLIENTID');
    const known = registry.confirmedFor(client.owner);
    if (client.principal !== principalOf(call) || (known && this.isAnothers(known, call, client.verifier)))
      throw new NfsError('CLID_INUSE');
    if (proposal === this.confirmed.get(client)) return;

    this.proposed.delete(client);
    this.confirmed.set(client, proposal);
    client.callbackConnection?.close();
    client.callbackConnection = proposal.callbacks && new CallbackConnection(proposal.callbacks);
    const removal = registry.confirm(client);
    this.recovery.admitWithoutSessions(client);
    client.noteAddress(call.connection.remote.host);
    this.renew(client, call.connection);
    await removal;
  }

  confirmedClient(id: bigint): Client {
    const client = this.registry.client(id, 'sessionless');
    if (!client.isConfirmed) throw new NfsError('STALE_CLIENTID');
    return client;
  }

  renew(client: Client, connection: Connection): void {
    client.silentChecks = 0;
    client.callbackConnection?.probe();
    const user = this.users.get(connection);
    const isSole = !user || user === client || (user !== 'several' && user.owner === client.owner);
    this.users.set(connection, isSole ? client : 'several');
  }

  /** Most operations name no client, and one's own delegation should not be recalled for them. */
  soleUserOf(connection: Connection): Client | undefined {
    const user = this.users.get(connection);
    return user === 'several' || user?.isGone ? undefined : user;
  }

  private isAnothers(known: Client, call: Call, verifier: Bytes): boolean {
    if (claimOn(known, call, verifier) === 'own') return false;
    return known.protection !== undefined || known.sessions.size > 0 || this.registry.state.holdsAny(known);
  }
}
