import { NfsError, type Operation, status } from '@weft/nfs';
import type { ClusterKey } from '@weft/proto';
import type { Connection } from '@weft/rpc';
import { connectToPeer } from './peer-handshake.ts';
import {
  PEER_PROCEDURES,
  PEER_PROGRAM,
  PEER_VERSION,
  type PeerArgs,
  type PeerProcedure,
  type PeerResult,
} from './peer-protocol.ts';

export * from './peer-handshake.ts';

const HANDSHAKE_TIMEOUT_MS = 5000;

/** An authenticated connection to a data server's peer channel. */
export class PeerClient {
  private constructor(readonly connection: Connection) {}

  static async connect(address: string, key: ClusterKey): Promise<PeerClient> {
    const connection = await connectToPeer(address, key, HANDSHAKE_TIMEOUT_MS, {
      challenge: (on, nonce) => new PeerClient(on).call('CHALLENGE', { nonce }),
      authenticate: (on, token) => new PeerClient(on).call('AUTHENTICATE', { token }),
    });
    return new PeerClient(connection);
  }

  /** A payload in the result is good only while `keep` runs, so that is where to copy it. */
  call<Name extends PeerProcedure>(
    name: Name,
    args: PeerArgs<Name>,
    keep: (result: PeerResult<Name>) => PeerResult<Name> = (result) => result,
  ): Promise<PeerResult<Name>> {
    const procedure: Operation = PEER_PROCEDURES[name];
    return this.connection.call({
      program: PEER_PROGRAM,
      version: PEER_VERSION,
      procedure: procedure.number,
      encodeArgs: (writer) => procedure.args.encode(writer, args),
      decodeResult(reader) {
        const outcome = status.decode(reader);
        if (outcome !== 'OK') throw new NfsError(outcome);
        return keep(procedure.result.decode(reader) as PeerResult<Name>);
      },
    });
  }
}

/** For the `keep` of a READ_PLUS: it moves the data into `buffer`. */
export function keptIn(buffer: Buffer): (result: PeerResult<'READ_PLUS'>) => PeerResult<'READ_PLUS'> {
  return ({ eof, segments }) => {
    let at = 0;
    const keep = (data: Buffer): Buffer => {
      at += data.copy(buffer, at);
      return buffer.subarray(at - data.length, at);
    };
    return {
      eof,
      segments: segments.map((each) => (each.kind === 'data' ? { ...each, data: keep(each.data) } : each)),
    };
  };
}
