/** Types that many operations share (RFC 8881 §3). */
import { bool, enumeration, fixedOpaque, type Infer, i64, opaque, struct, u32, u64 } from '@weft/xdr';

export const NFS_PROGRAM = 100003;
export const NFS_VERSION = 4;
export const COMPOUND_PROCEDURE = 1;
export const NFS_PORT = 2049;

/** As a length, it means "to the end of the file". */
export const ALL_ONES = 0xffff_ffff_ffff_ffffn;

/** What a client sends for an enum whose unknown values have an error of their own. */
export const UNKNOWN_ENUM_VALUE = 0x7fff_ffff;

export const filehandle = opaque(128);
export const verifier = fixedOpaque(8);
export const sessionId = fixedOpaque(16);
export const identifier = opaque(1024);
/** Unbounded on the wire, so that a long name gets NAMETOOLONG and not BADXDR. */
export const component = opaque();

export const ZERO_VERIFIER = '\0'.repeat(8);

export const FILE_TYPES = { file: 1, directory: 2, block: 3, character: 4, symlink: 5, socket: 6, fifo: 7 } as const;
export const fileType = enumeration(FILE_TYPES);
export type FileType = Infer<typeof fileType>;

export const deviceNumber = struct({ major: u32, minor: u32 });
export type DeviceNumber = Infer<typeof deviceNumber>;

export const fileSystemId = struct({ major: u64, minor: u64 });
export type FileSystemId = Infer<typeof fileSystemId>;

export const changeInfo = struct({ atomic: bool, before: u64, after: u64 });
export type ChangeInfo = Infer<typeof changeInfo>;

export const stateOwner = struct({ clientId: u64, name: identifier });

export const time = struct({ seconds: i64, nanoseconds: u32 });
export type Time = Infer<typeof time>;

const SECOND_NS = 1_000_000_000n;

export function timeOfNs(ns: bigint): Time {
  const nanoseconds = ((ns % SECOND_NS) + SECOND_NS) % SECOND_NS;
  return { seconds: (ns - nanoseconds) / SECOND_NS, nanoseconds: Number(nanoseconds) };
}

export function nsOfTime({ seconds, nanoseconds }: Time): bigint {
  return seconds * SECOND_NS + BigInt(nanoseconds);
}
