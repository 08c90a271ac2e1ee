/** Delegations (RFC 8881 §10, and RFC 9754). */
import { bool, enumeration, type Infer, nothing, struct, u32, u64, union } from '@weft/xdr';
import { ace } from '../acl.ts';
import { stateid } from '../stateid.ts';

const TYPES = { none: 0, read: 1, write: 2, refused: 3, readWithTimes: 4, writeWithTimes: 5 } as const;
export const delegationType = enumeration(TYPES);
export type DelegationType = Infer<typeof delegationType>;

const refusal = union({
  notWanted: [0],
  contention: [1, { willPush: bool }],
  resource: [2, { willSignal: bool }],
  unsupportedType: [3],
  noWriteForType: [4],
  noUpgrade: [5],
  noDowngrade: [6],
  cancelled: [7],
  isDirectory: [8],
});
export type DelegationRefusal = Infer<typeof refusal>;

/** How far a file may grow before its holder must flush it at close. */
const spaceLimit = union({ size: [1, { bytes: u64 }], blocks: [2, { blocks: u32, blockBytes: u32 }] });

const forReading = { stateid, isRecalled: bool, permissions: ace };
const forWriting = { stateid, isRecalled: bool, spaceLimit, permissions: ace };

export const delegation = union({
  none: [TYPES.none],
  read: [TYPES.read, forReading],
  write: [TYPES.write, forWriting],
  refused: [TYPES.refused, { why: refusal }],
  readWithTimes: [TYPES.readWithTimes, forReading],
  writeWithTimes: [TYPES.writeWithTimes, forWriting],
});
export type DelegationResult = Infer<typeof delegation>;

export const DELEGATION_OPERATIONS = {
  DELEGRETURN: { number: 8, args: struct({ stateid }), result: nothing },
  WANT_DELEGATION: {
    number: 56,
    args: struct({
      want: u32,
      claim: union({ previous: [1, { delegationType }], handle: [4], previouslyDelegatedHandle: [6] }),
    }),
    result: delegation,
  },
} as const;
