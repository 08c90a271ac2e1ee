/**
 * ONC RPC between the metadata servers of a cluster, on their peer ports. A connection is authenticated once, by
 * CHALLENGE and AUTHENTICATE. A call that fails is refused by RPC's own means, or closes the connection.
 */
import { PEER_PROCEDURES, PEER_PROGRAM } from '@weft/cluster';
import type { ClusterKey } from '@weft/proto';
import { array, bool, type Infer, nothing, opaque, optional, struct, text, u32, u53 } from '@weft/xdr';

export const REPLICA_PROGRAM = PEER_PROGRAM + 1;
export const REPLICA_VERSION = 1;

/** Clusters may share a key, and addresses are recycled, so a caller also says which cluster it means. */
export interface Credentials {
  readonly key: ClusterKey;
  readonly clusterId: string;
}

export const REPLICA_PROCEDURES = {
  CHALLENGE: PEER_PROCEDURES.CHALLENGE,
  AUTHENTICATE: { number: 2, args: struct({ token: text(256), clusterId: text(256) }), result: nothing },
  /** Whether the server takes NFS clients. */
  PING: { number: 3, args: nothing, result: bool },
  /** After true, the rest of the connection is the NFS traffic of the client at this address. */
  RELAY: { number: 4, args: struct({ host: text(256), port: u32 }), result: bool },
  /** Some records from the key `start` on, or none at the end. They show the journal as far as `applied` at least. */
  SCAN: {
    number: 5,
    args: struct({ start: opaque(2048) }),
    result: struct({ applied: u53, records: array(struct({ key: opaque(), value: opaque() })) }),
  },
  /** A UDP datagram from the client at this address, and the reply to it. */
  DATAGRAM: { number: 6, args: struct({ host: text(256), port: u32, message: opaque() }), result: optional(opaque()) },
} as const;

export type ReplicaProcedure = keyof typeof REPLICA_PROCEDURES;
export type ReplicaArgs<Name extends ReplicaProcedure> = Infer<(typeof REPLICA_PROCEDURES)[Name]['args']>;
export type ReplicaResult<Name extends ReplicaProcedure> = Infer<(typeof REPLICA_PROCEDURES)[Name]['result']>;
