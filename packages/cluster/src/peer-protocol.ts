/**
 * The peer channel: ONC RPC between Weft's own servers, for bulk data. A connection is authenticated once, by
 * CHALLENGE and AUTHENTICATE. Every result starts with an NFSv4 status, and has a body only after OK.
 */
import { applicationBlocks, filehandle, segmentsRead, stability, stateid, verifier } from '@weft/nfs';
import {
  array,
  bool,
  type Codec,
  enumeration,
  type Infer,
  i64,
  nothing,
  opaque,
  optional,
  payload,
  struct,
  text,
  u32,
  u53,
  u64,
  union,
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

const chunk = struct({ ...copy, file, position: u53, count: u32 });

const part = { position: u53, length: u53 };

/** A change of a component that needs no bytes sent. */
const componentEdit = union({
  allocate: [1, part],
  punch: [2, part],
  /** From the component of another file, or the same one, in this slot. */
  clone: [3, { ...part, source: file, sourcePosition: u53 }],
  /** Of the part, exactly `extents` are to have space. */
  shape: [4, { ...part, extents: array(struct({ start: u53, end: u53 })) }],
});
export type ComponentEdit = Infer<typeof componentEdit>;

const user = struct({ uid: u32, gid: u32, groups: array(u32) });

/** `offset` is where the first byte is in the source. */
const fillSource = union({
  cluster: [1, { offset: u64, server: word, ...target }],
  /** Another NFS server. */
  remote: [2, { offset: u64, host: word, port: u32, filehandle, stateid, user }],
  blocks: [3, { offset: u64, blocks: applicationBlocks }],
});
export type FillSource = Infer<typeof fillSource>;

const range = { ...target, start: u64, end: u64 };
const advice = enumeration({ normal: 1, random: 2, sequential: 3, willNeed: 4, dontNeed: 5 });

const writeCause = enumeration({ client: 1, synchronisation: 2, mending: 3 });

/** `differs` from a copy that is known to be right; `disputed` when nothing shows which is. */
const copyFault = enumeration({ short: 1, unreadable: 2, differs: 3, disputed: 4 });
export type CopyFault = Infer<typeof copyFault>;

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
  /** A data server also sends this, with the attachment that a FILL has named. */
  READ_PLUS: { number: 22, args: struct({ ...target, offset: u64, count: u32 }), result: segmentsRead },
  /** These three are about the parts of the range that the server leads. */
  SEEK: { number: 23, args: struct({ ...range, what: enumeration({ data: 0, hole: 1 }) }), result: optional(u64) },
  EDIT: { number: 24, args: struct({ ...range, kind: enumeration({ allocate: 1, punch: 2 }) }), result: nothing },
  ADVISE: { number: 25, args: struct({ ...range, advice }), result: nothing },
  MEASURE: {
    number: 26,
    args: struct({ ...target, slots: array(slot), findsShared: bool }),
    result: struct({ storedBytes: u64, usedBytes: u64, sharedBytes: u64 }),
  },
  /**
   * Durably writes part of one stripe unit from a source. Holes are punched unless the part `isBlank`. The count is
   * short only where the source ends.
   */
  FILL: {
    number: 27,
    args: struct({ ...target, offset: u64, count: u32, isBlank: bool, source: fillSource }),
    result: struct({ count: u32, dataBytes: u32 }),
  },

  // From a primary to the other copies of its slots. Positions are those of the component.
  /** Names the caller, and voids its earlier connections. `run` changes when unflushed writes may have been lost. */
  BEGIN: { number: 6, args: struct({ name: word }), result: struct({ storeId: word, run: word }) },
  PING: { number: 7, args: nothing, result: nothing },
  /** It writes all the data, or fails. */
  COPY_WRITE: {
    number: 8,
    args: struct({ ...copy, file, position: u53, isStable: bool, cause: writeCause, data: payload() }),
    result: nothing,
  },
  /** It is durable when answered. */
  COPY_EDIT: { number: 28, args: struct({ ...copy, file, edit: componentEdit }), result: nothing },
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
  /** Gives a component that was synchronised the time of the primary's, so that a move does not pass for a write. */
  COPY_STAMP: { number: 20, args: struct({ ...copy, file, modifiedAtNs: i64 }), result: nothing },
  /** Tells of a step of a synchronisation. The answer is how long the next must wait, for the sake of clients. */
  COPY_PACE: { number: 21, args: struct({ tookMs: u32, bytes: u32 }), result: struct({ restMs: u32 }) },
  /** Makes all of the slot durable. */
  COPY_FLUSH: { number: 13, args: struct(copy), result: nothing },
  /** Every change that was sent before the previous COPY_SETTLE has reached all copies of these slots. */
  COPY_SETTLE: { number: 14, args: struct({ slots: array(slot) }), result: nothing },

  // For `weft fsck` and `weft restore`. The first two are answered even before the server has joined its cluster.
  /** `map` is the latest that the server has seen, as the coordinator would store it. */
  IDENTIFY: {
    number: 15,
    args: nothing,
    result: struct({ clusterId: word, name: word, storeId: word, map: text(), isServing: bool }),
  },
  /** The components above `after` that are not empty, in order. One that the disk cannot look up has no length, and neither has a file that has only its mark here. */
  INVENTORY: {
    number: 16,
    args: struct({ slot, after: file }),
    result: struct({
      components: array(struct({ file, length: u53, modifiedAtNs: i64, startsHere: bool })),
      isLast: bool,
    }),
  },
  /** Has a primary compare the first `limit` bytes of a component's copies. The lengths are from before any mending. */
  CHECK: {
    number: 17,
    args: struct({ slot, file, limit: u53, mends: bool, preferred: word }),
    result: struct({ copies: array(struct({ name: word, length: u53, fault: optional(copyFault) })), isMended: bool }),
  },
  /** Like COPY_SURVEY, but a range that the disk cannot read is no error, and has no digest. */
  COPY_EXAMINE: {
    number: 18,
    args: chunk,
    result: struct({ length: u53, nextData: optional(u53), digest: optional(opaque(32)) }),
  },
  COPY_READ: { number: 19, args: chunk, result: opaque() },
} as const;

export type PeerProcedure = keyof typeof PEER_PROCEDURES;
export type PeerArgs<Name extends PeerProcedure> = Infer<(typeof PEER_PROCEDURES)[Name]['args']>;
export type PeerResult<Name extends PeerProcedure> = Infer<(typeof PEER_PROCEDURES)[Name]['result']>;

/** A data server's answers to IDENTIFY and INVENTORY, whether over the peer channel or from its folder. */
export interface InventorySource {
  identify(): Promise<PeerResult<'IDENTIFY'>>;
  list(args: PeerArgs<'INVENTORY'>): Promise<PeerResult<'INVENTORY'>>;
}
