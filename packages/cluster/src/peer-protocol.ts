/**
 * The peer channel: ONC RPC between Weft's own servers, for bulk data. A connection is authenticated once, by
 * CHALLENGE and AUTHENTICATE. Every result starts with an NFSv4 status, and has a body only after OK.
 */
import { stability, verifier } from '@weft/nfs';
import {
  array,
  bool,
  type Codec,
  type Infer,
  nothing,
  opaque,
  optional,
  payload,
  struct,
  text,
  u32,
  u53,
  u64,
} from '@weft/xdr';
import type { FileId, SlotId } from './ids.ts';

/** From the range that RFC 5531 leaves to local use. */
export const PEER_PROGRAM = 0x2057_4654;
export const PEER_VERSION = 1;

const word = text(256);

const file = u53 as Codec<FileId>;
const slot = u32 as Codec<SlotId>;

/** `attachment` is the one from coupling.proto. Offsets are those of the file. */
const target = { attachment: word, file };

/** A copy obeys only the slot's primary, by a map that is at least as new as the caller's. */
const copy = { epoch: u32, slot };

export const PEER_PROCEDURES = {
  CHALLENGE: { number: 1, args: struct({ nonce: word }), result: struct({ challenge: word, proof: word }) },
  AUTHENTICATE: { number: 2, args: struct({ token: word }), result: nothing },

  // The metadata server's own I/O.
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

  // From a primary to the other copies of its slots. Positions are those of the component.
  /** Names the caller, and voids its earlier connections. `run` changes when unflushed writes may have been lost. */
  BEGIN: { number: 6, args: struct({ name: word }), result: struct({ storeId: word, run: word }) },
  PING: { number: 7, args: nothing, result: nothing },
  /** It writes all the data, or fails. */
  COPY_WRITE: {
    number: 8,
    args: struct({ ...copy, file, position: u53, isStable: bool, data: payload() }),
    result: nothing,
  },
  COPY_COMMIT: { number: 9, args: struct({ file }), result: nothing },
  COPY_SHORTEN: { number: 10, args: struct({ ...copy, file, length: u53 }), result: nothing },
  /** The components above `after`, in order, and which of them were changed since the slot was last settled. */
  COPY_LIST: {
    number: 11,
    args: struct({ ...copy, after: file }),
    result: struct({ files: array(file), touched: array(file), isLast: bool }),
  },
  /** `digest` is the SHA-256 of the range, and empty when the range is a hole. */
  COPY_SURVEY: {
    number: 12,
    args: struct({ ...copy, file, position: u53, count: u32 }),
    result: struct({ length: u53, nextData: optional(u53), digest: opaque(32) }),
  },
  /** Makes all of the slot durable. */
  COPY_FLUSH: { number: 13, args: struct(copy), result: nothing },
  /** Every change that was sent before the previous COPY_SETTLE has reached all copies of these slots. */
  COPY_SETTLE: { number: 14, args: struct({ slots: array(slot) }), result: nothing },
} as const;

export type PeerProcedure = keyof typeof PEER_PROCEDURES;
export type PeerArgs<Name extends PeerProcedure> = Infer<(typeof PEER_PROCEDURES)[Name]['args']>;
export type PeerResult<Name extends PeerProcedure> = Infer<(typeof PEER_PROCEDURES)[Name]['result']>;
