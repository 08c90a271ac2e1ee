/** What NFSv3's procedures share (RFC 1813 §2.5 and §2.6). */
import { deviceNumber, fileType, nsOfTime, STATUS_NUMBERS, type Status, timeOfNs } from '@weft/nfs';
import { type Codec, enumeration, type Infer, mapped, opaque, optional, struct, u32, u64, union } from '@weft/xdr';

/** NFSv4 kept these, with their numbers. */
const SHARED = [
  ...['OK', 'PERM', 'NOENT', 'IO', 'NXIO', 'ACCESS', 'EXIST', 'XDEV', 'NOTDIR', 'ISDIR', 'INVAL', 'FBIG', 'NOSPC'],
  ...['ROFS', 'MLINK', 'NAMETOOLONG', 'NOTEMPTY', 'DQUOT', 'STALE', 'BADHANDLE', 'BAD_COOKIE', 'NOTSUPP', 'TOOSMALL'],
  ...['SERVERFAULT', 'BADTYPE'],
] as const satisfies Status[];

export const STATUS3_NUMBERS = {
  ...(Object.fromEntries(SHARED.map((name) => [name, STATUS_NUMBERS[name]])) as Record<
    (typeof SHARED)[number],
    number
  >),
  REMOTE: 71,
  NOT_SYNC: 10002,
  JUKEBOX: 10008,
};
export const status3 = enumeration(STATUS3_NUMBERS);
export type Status3 = Infer<typeof status3>;

export const handle3 = opaque(64);

const LATEST_NS = 2n ** 32n * 1_000_000_000n - 1n;

/** The time that NFSv3 shows in place of one that it cannot carry. */
export function clampedTime(ns: bigint): bigint {
  return ns < 0n ? 0n : ns > LATEST_NS ? LATEST_NS : ns;
}

const wireTime = struct({ seconds: u32, nanoseconds: u32 });

/** Nanoseconds since 1970. */
export const time3: Codec<bigint> = mapped(
  wireTime,
  ({ seconds, nanoseconds }) => nsOfTime({ seconds: BigInt(seconds), nanoseconds }),
  (ns) => {
    const { seconds, nanoseconds } = timeOfNs(clampedTime(ns));
    return { seconds: Number(seconds), nanoseconds };
  },
);

export const attributes3 = struct({
  type: fileType,
  mode: u32,
  links: u32,
  uid: u32,
  gid: u32,
  size: u64,
  usedBytes: u64,
  device: deviceNumber,
  fileSystemId: u64,
  fileId: u64,
  accessTime: time3,
  modifyTime: time3,
  metadataTime: time3,
});
export type Attributes3 = Infer<typeof attributes3>;

export const maybeAttributes = optional(attributes3);

/** Weak cache consistency. With `before`, it says that nothing but this call changed the file between the two. */
export const transition = struct({
  before: optional(struct({ size: u64, modifyTime: time3, metadataTime: time3 })),
  after: maybeAttributes,
});
export type Transition = Infer<typeof transition>;

const timeToSet = union({ unchanged: [0], serverTime: [1], clientTime: [2, { time: wireTime }] });

export const attributesToSet = struct({
  mode: optional(u32),
  uid: optional(u32),
  gid: optional(u32),
  size: optional(u64),
  accessTime: timeToSet,
  modifyTime: timeToSet,
});
export type AttributesToSet = Infer<typeof attributesToSet>;
