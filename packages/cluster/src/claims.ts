/** What a client presents with its I/O at a data server, and its form between the servers. */
import type { Claim } from '@weft/proto';
import type { Encryption, Flavor } from '@weft/rpc';
import { type Bytes, bufferOfBytes, bytesOfBuffer } from '@weft/xdr';
import { type Caller, originOf } from './door.ts';

export interface Claimant extends Caller {
  /** The 12 bytes that follow the seqid. */
  readonly stateid: Bytes;
  readonly owner: Bytes;
  /** The Kerberos principal that protects the client's ID at that server, or empty. */
  readonly machine: string;
}

export function claimOf({ stateid, owner, machine, origin, credential }: Claimant): Claim {
  const { host, hasReservedPort, flavor, encryption } = origin;
  return {
    stateid: bufferOfBytes(stateid),
    clientOwner: bufferOfBytes(owner),
    machine,
    isAnonymous: credential === undefined,
    uid: credential?.uid ?? 0,
    gid: credential?.gid ?? 0,
    groups: [...(credential?.groups ?? [])],
    host,
    hasReservedPort,
    flavor,
    encryption,
  };
}

export function claimantOf(claim: Claim): Claimant {
  const { host, hasReservedPort, flavor, encryption, uid, gid, groups } = claim;
  return {
    stateid: bytesOfBuffer(claim.stateid),
    owner: bytesOfBuffer(claim.clientOwner),
    machine: claim.machine,
    origin: originOf({ host, hasReservedPort, flavor: flavor as Flavor, encryption: encryption as Encryption }),
    credential: claim.isAnonymous ? undefined : { uid, gid, groups },
  };
}
