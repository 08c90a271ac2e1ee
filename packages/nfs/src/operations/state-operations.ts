/** Opens, share reservations and byte-range locks. */
import { array, bool, enumeration, type Infer, nothing, optional, struct, u32, u64, union } from '@weft/xdr';
import { packedAttributes } from '../attributes.ts';
import { changeInfo, component, stateOwner, verifier } from '../basic-types.ts';
import { bitmap } from '../bitmap.ts';
import { stateid } from '../stateid.ts';
import { status } from '../status.ts';
import { delegation, delegationType } from './delegation-operations.ts';

/** The bits of both the access mode and the deny mode. */
export const SHARE = { none: 0, read: 1, write: 2, both: 3 } as const;

/** What a client can add to an access mode, to say which delegation it would like. */
export const WANT = {
  mask: 0xff00,
  read: 0x100,
  write: 0x200,
  any: 0x300,
  noDelegation: 0x400,
  cancel: 0x500,
  signals: 0x3_0000,
  times: 0x10_0000,
  insteadOfOpen: 0x20_0000,
} as const;

export const OPEN_FLAGS = {
  mustConfirm: 0x2,
  posixLocks: 0x4,
  preservesUnlinked: 0x8,
  noOpenStateid: 0x10,
  mayNotifyLock: 0x20,
} as const;

const creation = union({
  unchecked: [0, { attributes: packedAttributes }],
  guarded: [1, { attributes: packedAttributes }],
  exclusiveWithoutAttributes: [2, { verifier }],
  exclusive: [3, { verifier, attributes: packedAttributes }],
});
export type Creation = Infer<typeof creation>;

const claim = union({
  name: [0, { name: component }],
  previous: [1, { delegationType }],
  delegatedName: [2, { stateid, name: component }],
  previouslyDelegatedName: [3, { name: component }],
  handle: [4],
  delegatedHandle: [5, { stateid }],
  previouslyDelegatedHandle: [6],
});

const lockType = enumeration({ read: 1, write: 2, blockingRead: 3, blockingWrite: 4 });
export type LockType = Infer<typeof lockType>;

const range = { offset: u64, length: u64 };
const lockConflict = struct({ ...range, type: lockType, owner: stateOwner });
export type LockConflict = Infer<typeof lockConflict>;

/** Each `seqid` here orders an owner's requests in NFSv4.0; with sessions it is ignored. */
export const STATE_OPERATIONS = {
  CLOSE: { number: 4, args: struct({ seqid: u32, stateid }), result: stateid },
  LOCK: {
    number: 12,
    args: struct({
      type: lockType,
      reclaim: bool,
      ...range,
      locker: union({
        known: [0, { stateid, seqid: u32 }],
        new: [1, { openSeqid: u32, stateid, seqid: u32, owner: stateOwner }],
      }),
    }),
    result: stateid,
    failures: { DENIED: lockConflict },
  },
  LOCKT: {
    number: 13,
    args: struct({ type: lockType, ...range, owner: stateOwner }),
    result: nothing,
    failures: { DENIED: lockConflict },
  },
  LOCKU: { number: 14, args: struct({ type: lockType, seqid: u32, stateid, ...range }), result: stateid },
  OPEN: {
    number: 18,
    args: struct({ seqid: u32, access: u32, deny: u32, owner: stateOwner, creation: optional(creation), claim }),
    result: struct({ stateid, change: changeInfo, flags: u32, attributesSet: bitmap, delegation }),
  },
  OPEN_DOWNGRADE: { number: 21, args: struct({ stateid, seqid: u32, access: u32, deny: u32 }), result: stateid },
  FREE_STATEID: { number: 45, args: struct({ stateid }), result: nothing },
  TEST_STATEID: { number: 55, args: struct({ stateids: array(stateid) }), result: array(status) },
} as const;
