import { connectToPeer } from '@weft/cluster';
import type { Operation } from '@weft/nfs';
import type { Connection } from '@weft/rpc';
import {
  type Credentials,
  REPLICA_PROCEDURES,
  REPLICA_PROGRAM,
  REPLICA_VERSION,
  type ReplicaArgs,
  type ReplicaProcedure,
  type ReplicaResult,
} from './replica-protocol.ts';

/** An authenticated connection to another metadata server. */
export class ReplicaClient {
  private constructor(
    readonly connection: Connection,
    private readonly timeoutMs: number,
  ) {}

  /** `timeoutMs` holds for each step of connecting, and for every later call. */
  static async connect(address: string, { key, clusterId }: Credentials, timeoutMs: number): Promise<ReplicaClient> {
    const connection = await connectToPeer(address, key, timeoutMs, {
      challenge: (on, nonce) => new ReplicaClient(on, timeoutMs).call('CHALLENGE', { nonce }),
      authenticate: (on, token) => new ReplicaClient(on, timeoutMs).call('AUTHENTICATE', { token, clusterId }),
    });
    return new ReplicaClient(connection, timeoutMs);
  }

  call<Name extends ReplicaProcedure>(name: Name, args: ReplicaArgs<Name>): Promise<ReplicaResult<Name>> {
    const codecs: Operation = REPLICA_PROCEDURES[name];
    return this.connection.call({
      program: REPLICA_PROGRAM,
      version: REPLICA_VERSION,
      procedure: codecs.number,
      timeoutMs: this.timeoutMs,
      encodeArgs: (writer) => codecs.args.encode(writer, args),
      decodeResult: (reader) => codecs.result.decode(reader) as ReplicaResult<Name>,
    });
  }

  close(): void {
    this.connection.close();
  }
}
