/**
 * The peer channel: ONC RPC between Weft's own servers, for bulk data. A connection is authenticated once, by
 * CHALLENGE and AUTHENTICATE. Every result starts with an NFSv4 status, and has a body only after OK.
 */
import { stability, verifier } from '@weft/nfs';
import { bool, type Codec, type Infer, nothing, payload, struct, text, u32, u53, u64 } from '@weft/xdr';
import type { FileId } from './ids.ts';

/** From the range that RFC 5531 leaves to local use. */
export const PEER_PROGRAM = 0x2057_4654;
export const PEER_VERSION = 1;

const word = text(256);

/** `attachment` is the one from coupling.proto. Offsets are those of the file. */
const target = { attachment: word, file: u53 as Codec<FileId> };

export const PEER_PROCEDURES = {
  CHALLENGE: { number: 1, args: struct({ nonce: word }), result: struct({ challenge: word, proof: word }) },
  AUTHENTICATE: { number: 2, args: struct({ token: word }), result: nothing },
  READ: {
    number: 3,
    args: struct({ ...target, offset: u64, count: u32 }),
    result: struct({ eof: bool, data: payload() }),
  },
  WRITE: {
    number: 4,
    args: struct({ ...target, offset: u64, stability, data: payload() }),
    result: struct({ count: u32, stability, verifier }),
  },
  COMMIT: { number: 5, args: struct(target), result: struct({ verifier }) },
} as const;

export type PeerProcedure = keyof typeof PEER_PROCEDURES;
export type PeerArgs<Name extends PeerProcedure> = Infer<(typeof PEER_PROCEDURES)[Name]['args']>;
export type PeerResult<Name extends PeerProcedure> = Infer<(typeof PEER_PROCEDURES)[Name]['result']>;
