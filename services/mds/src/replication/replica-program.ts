import { PeerGate } from '@weft/cluster';
import type { Operation } from '@weft/nfs';
import { type Call, type Connection, type DatagramPort, type Program, type RpcListener, RpcRefusal } from '@weft/rpc';
import { andThen, type Eventually } from '@weft/runtime';
import { type Bytes, bufferOfBytes, bytesOfBuffer } from '@weft/xdr';
import type { Replica } from '../store/replica.ts';
import {
  type Credentials,
  REPLICA_PROCEDURES,
  REPLICA_PROGRAM,
  REPLICA_VERSION,
  type ReplicaArgs,
  type ReplicaProcedure,
  type ReplicaResult,
} from './replica-protocol.ts';

/** A page is read on the event loop, so it is kept to a few milliseconds' work. */
const PAGE_RECORDS = 1024;
const PAGE_BYTES = 512 * 1024;

type Handlers = {
  [Name in ReplicaProcedure]: (args: ReplicaArgs<Name>, from: Connection) => Eventually<ReplicaResult<Name>>;
};

const NAMES = Object.keys(REPLICA_PROCEDURES) as ReplicaProcedure[];
const HANDSHAKE: readonly ReplicaProcedure[] = ['CHALLENGE', 'AUTHENTICATE'];

/** Serves the other metadata servers: it gives them snapshots, and takes the clients that they relay. */
export class ReplicaProgram implements Program {
  readonly number = REPLICA_PROGRAM;
  readonly version = REPLICA_VERSION;
  private readonly trusted = new WeakSet<Connection>();
  private readonly handlers: Handlers;

  constructor(credentials: Credentials, replica: Replica, nfs: RpcListener, datagrams?: DatagramPort) {
    const gate = new PeerGate(credentials.key);
    this.handlers = {
      CHALLENGE: ({ nonce }, connection) => gate.challenge(connection, nonce),
      AUTHENTICATE: ({ token, clusterId }, connection) => {
        if (clusterId !== credentials.clusterId) throw new RpcRefusal({ kind: 'authError', why: 'badCredential' });
        gate.admit(connection, token);
        this.trusted.add(connection);
      },
      PING: () => nfs.isServing,
      // This program is then gone from the connection, so the client inherits none of the standby's rights.
      RELAY: (client, connection) => nfs.adopt(connection, client),
      async DATAGRAM({ message, ...client }) {
        const reply = nfs.isServing ? await datagrams?.handler?.(bufferOfBytes(message), client) : undefined;
        return reply && bytesOfBuffer(reply);
      },
      SCAN: ({ start }) => pageOf(replica, start),
    };
  }

  serve({ procedure, connection, args, reply }: Call): Eventually<void> {
    const name = NAMES.find((each) => REPLICA_PROCEDURES[each].number === procedure);
    if (!name) throw new RpcRefusal({ kind: 'procedureUnavailable' });
    if (!HANDSHAKE.includes(name) && !this.trusted.has(connection))
      throw new RpcRefusal({ kind: 'authError', why: 'tooWeak' });
    const codecs: Operation = REPLICA_PROCEDURES[name];
    const handler = this.handlers[name] as (args: unknown, from: Connection) => unknown;
    return andThen(handler(codecs.args.decode(args), connection), (result) => codecs.result.encode(reply, result));
  }
}

function pageOf(replica: Replica, start: Bytes): ReplicaResult<'SCAN'> {
  const records: { key: Bytes; value: Bytes }[] = [];
  let bytes = 0;
  for (const { key, value } of replica.list('', start, PAGE_RECORDS)) {
    records.push({ key, value: bytesOfBuffer(value) });
    bytes += key.length + value.length;
    if (bytes >= PAGE_BYTES) break;
  }
  return { applied: replica.applied, records };
}
