/** The network lock manager, version 4 (RFC 1813 §6, and the Open Group's XNFS, chapter 10). */
import { bool, enumeration, type Infer, nothing, opaque, struct, u32, u64, union } from '@weft/xdr';

const token = opaque(1024);

const STATUSES = {
  granted: 0,
  denied: 1,
  noLocks: 2,
  blocked: 3,
  inGrace: 4,
  deadlock: 5,
  readOnly: 6,
  staleHandle: 7,
  tooLarge: 8,
  failed: 9,
} as const;
const lockStatus = enumeration(STATUSES);
export type LockStatus = Infer<typeof lockStatus>;

const holder = { process: u32, ownerName: token, offset: u64, length: u64 };

/** A `length` of 0 reaches the end. */
const lock = struct({ host: token, handle: token, ownerName: token, process: u32, offset: u64, length: u64 });
export type NetworkLock = Infer<typeof lock>;

/** The cookie lets a caller of the procedures that end in _MSG match their answers, which are calls too. */
const answer = struct({ cookie: token, status: lockStatus });
const testAnswer = struct({
  cookie: token,
  outcome: union({
    granted: [STATUSES.granted],
    readOnly: [STATUSES.readOnly],
    denied: [STATUSES.denied, { isExclusive: bool, ...holder }],
    ...{ noLocks: [STATUSES.noLocks], inGrace: [STATUSES.inGrace], staleHandle: [STATUSES.staleHandle] },
    ...{ tooLarge: [STATUSES.tooLarge], failed: [STATUSES.failed] },
  }),
});

const wanted = { isExclusive: bool, lock };
const toTest = struct({ cookie: token, ...wanted });
const toLock = struct({ cookie: token, blocks: bool, ...wanted, reclaim: bool, hostState: u32 });
const toCancel = struct({ cookie: token, blocks: bool, ...wanted });
const toUnlock = struct({ cookie: token, lock });

const sharing = {
  args: struct({ cookie: token, host: token, handle: token, ownerName: token, deny: u32, access: u32, reclaim: bool }),
  result: struct({ cookie: token, status: lockStatus, sequence: u32 }),
};

export const LOCK_MANAGER = {
  number: 100021,
  version: 4,
  procedures: {
    TEST: { number: 1, args: toTest, result: testAnswer },
    LOCK: { number: 2, args: toLock, result: answer },
    CANCEL: { number: 3, args: toCancel, result: answer },
    UNLOCK: { number: 4, args: toUnlock, result: answer },
    GRANTED: { number: 5, args: toTest, result: answer },
    TEST_MSG: { number: 6, args: toTest, result: nothing },
    LOCK_MSG: { number: 7, args: toLock, result: nothing },
    CANCEL_MSG: { number: 8, args: toCancel, result: nothing },
    UNLOCK_MSG: { number: 9, args: toUnlock, result: nothing },
    GRANTED_MSG: { number: 10, args: toTest, result: nothing },
    TEST_RES: { number: 11, args: testAnswer, result: nothing },
    LOCK_RES: { number: 12, args: answer, result: nothing },
    CANCEL_RES: { number: 13, args: answer, result: nothing },
    UNLOCK_RES: { number: 14, args: answer, result: nothing },
    GRANTED_RES: { number: 15, args: answer, result: nothing },
    SHARE: { number: 20, ...sharing },
    UNSHARE: { number: 21, ...sharing },
    NM_LOCK: { number: 22, args: toLock, result: answer },
    FREE_ALL: { number: 23, args: struct({ host: token, hostState: u32 }), result: nothing },
  },
} as const;
