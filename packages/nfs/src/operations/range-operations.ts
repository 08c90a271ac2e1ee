/** What NFSv4.2 can do with ranges of a file: holes, reservations, hints and copies (RFC 7862 §15). */
import {
  array,
  bool,
  enumeration,
  type Infer,
  nothing,
  opaque,
  optional,
  payload,
  struct,
  text,
  u32,
  u64,
  union,
} from '@weft/xdr';
import { time, UNKNOWN_ENUM_VALUE, verifier } from '../basic-types.ts';
import { bitmap } from '../bitmap.ts';
import { networkAddress } from '../layout-types.ts';
import { stateid } from '../stateid.ts';
import { status } from '../status.ts';
import { stability } from './file-operations.ts';

const range = { stateid, offset: u64, length: u64 };

const segment = union({ data: [0, { offset: u64, data: payload() }], hole: [1, { offset: u64, length: u64 }] });
export type Segment = Infer<typeof segment>;

export const segmentsRead = struct({ eof: bool, segments: array(segment) });

export function endOfSegment(each: Segment): bigint {
  return each.offset + (each.kind === 'data' ? BigInt(each.data.length) : each.length);
}

export function dataBytesIn(segments: readonly Segment[]): number {
  return segments.reduce((sum, each) => sum + (each.kind === 'data' ? each.data.length : 0), 0);
}

const networkLocation = union({
  name: [1, { name: text(1024) }],
  url: [2, { url: text(1024) }],
  address: [3, { address: networkAddress }],
});
export type NetworkLocation = Infer<typeof networkLocation>;

/** `numberAt` and `patternAt` are offsets in each block, or all ones for a block that has no such part. */
export const applicationBlocks = struct({
  offset: u64,
  blockBytes: u64,
  blocks: u64,
  numberAt: u64,
  firstNumber: u32,
  patternAt: u64,
  pattern: opaque(),
});
export type ApplicationBlocks = Infer<typeof applicationBlocks>;

/** With an `offload` stateid, the work goes on, and CB_OFFLOAD tells of its end. */
export const writeOutcome = struct({ offload: optional(stateid), count: u64, stability, verifier });
export type WriteOutcome = Infer<typeof writeOutcome>;

const copyRanges = { sourceStateid: stateid, stateid, sourceOffset: u64, offset: u64, length: u64 };
const copyManner = { isConsecutive: bool, isSynchronous: bool };

/** Bit numbers of IO_ADVISE. */
export const HINTS = {
  normal: 0,
  sequential: 1,
  backwards: 2,
  random: 3,
  willNeed: 4,
  mayNeed: 5,
  dontNeed: 6,
  noReuse: 7,
  willRead: 8,
  willWrite: 9,
} as const;

export const RANGE_OPERATIONS = {
  ALLOCATE: { number: 59, args: struct(range), result: nothing },
  COPY: {
    number: 60,
    args: struct({ ...copyRanges, ...copyManner, sourceServers: array(networkLocation, 16) }),
    result: struct({ outcome: writeOutcome, ...copyManner }),
    failures: { OFFLOAD_NO_REQS: struct(copyManner) },
  },
  COPY_NOTIFY: {
    number: 61,
    args: struct({ stateid, destination: networkLocation }),
    result: struct({ lease: time, stateid, sourceServers: array(networkLocation) }),
  },
  DEALLOCATE: { number: 62, args: struct(range), result: nothing },
  IO_ADVISE: { number: 63, args: struct({ ...range, hints: bitmap }), result: struct({ hints: bitmap }) },
  OFFLOAD_CANCEL: { number: 66, args: struct({ stateid }), result: nothing },
  OFFLOAD_STATUS: { number: 67, args: struct({ stateid }), result: struct({ count: u64, ended: optional(status) }) },
  READ_PLUS: { number: 68, args: struct({ stateid, offset: u64, count: u32 }), result: segmentsRead },
  SEEK: {
    number: 69,
    args: struct({
      stateid,
      offset: u64,
      what: enumeration({ data: 0, hole: 1, unknown: UNKNOWN_ENUM_VALUE }, 'unknown'),
    }),
    result: struct({ eof: bool, offset: u64 }),
  },
  WRITE_SAME: { number: 70, args: struct({ stateid, stability, blocks: applicationBlocks }), result: writeOutcome },
  CLONE: { number: 71, args: struct(copyRanges), result: nothing },
} as const;
