/** The procedures of NFSv3 (RFC 1813 §3). */
import { component, deviceNumber, FILE_TYPES, NFS_PROGRAM, stability, verifier } from '@weft/nfs';
import { bool, type Codec, list, opaque, optional, payload, struct, u32, u64, union } from '@weft/xdr';
import {
  attributes3,
  attributesToSet,
  handle3,
  maybeAttributes,
  type Status3,
  status3,
  time3,
  transition,
} from './types.ts';

export type Outcome3<Result> =
  { readonly status: 'OK'; readonly result: Result } | { readonly status: Exclude<Status3, 'OK'> };

/** A failure has room for `optionals` sets of attributes. It is sent with none, and they are not read. */
function outcome<Result>(result: Codec<Result>, optionals: number): Codec<Outcome3<Result>> {
  return {
    encode(writer, value) {
      status3.encode(writer, value.status);
      if (value.status === 'OK') result.encode(writer, value.result);
      else for (let left = optionals; left > 0; left--) bool.encode(writer, false);
    },
    decode(reader) {
      const status = status3.decode(reader);
      return status === 'OK' ? { status, result: result.decode(reader) } : { status };
    },
  };
}

const file = { handle: handle3 };
const place = struct({ directory: handle3, name: component });
const described = { attributes: maybeAttributes };
const toSet = { attributes: attributesToSet };
const created = outcome(struct({ handle: optional(handle3), ...described, directory: transition }), 2);
const entry = { fileId: u64, name: component, cookie: u64 };
const listing = { ...file, cookie: u64, verifier };

const node = union(
  {
    /** Stands for every type that MKNOD cannot make. */
    file: [FILE_TYPES.file],
    block: [FILE_TYPES.block, { ...toSet, device: deviceNumber }],
    character: [FILE_TYPES.character, { ...toSet, device: deviceNumber }],
    socket: [FILE_TYPES.socket, toSet],
    fifo: [FILE_TYPES.fifo, toSet],
  },
  'file',
);

export const FILE_SYSTEM_TRAITS = { links: 0x1, symlinks: 0x2, homogeneous: 0x8, canSetTime: 0x10 } as const;

export const NFS3 = {
  number: NFS_PROGRAM,
  version: 3,
  procedures: {
    GETATTR: { number: 1, args: struct(file), result: outcome(attributes3, 0) },
    SETATTR: {
      number: 2,
      args: struct({ ...file, ...toSet, expectedMetadataTime: optional(time3) }),
      result: outcome(transition, 2),
    },
    LOOKUP: {
      number: 3,
      args: place,
      result: outcome(struct({ ...file, ...described, directory: maybeAttributes }), 1),
    },
    ACCESS: {
      number: 4,
      args: struct({ ...file, wanted: u32 }),
      result: outcome(struct({ ...described, allowed: u32 }), 1),
    },
    READLINK: { number: 5, args: struct(file), result: outcome(struct({ ...described, target: opaque() }), 1) },
    READ: {
      number: 6,
      args: struct({ ...file, offset: u64, count: u32 }),
      result: outcome(struct({ ...described, count: u32, eof: bool, data: payload() }), 1),
    },
    WRITE: {
      number: 7,
      args: struct({ ...file, offset: u64, count: u32, stability, data: payload() }),
      result: outcome(struct({ file: transition, count: u32, stability, verifier }), 2),
    },
    CREATE: {
      number: 8,
      args: struct({ place, how: union({ unchecked: [0, toSet], guarded: [1, toSet], exclusive: [2, { verifier }] }) }),
      result: created,
    },
    MKDIR: { number: 9, args: struct({ place, ...toSet }), result: created },
    SYMLINK: { number: 10, args: struct({ place, ...toSet, target: opaque() }), result: created },
    MKNOD: { number: 11, args: struct({ place, node }), result: created },
    REMOVE: { number: 12, args: place, result: outcome(transition, 2) },
    RMDIR: { number: 13, args: place, result: outcome(transition, 2) },
    RENAME: {
      number: 14,
      args: struct({ from: place, to: place }),
      result: outcome(struct({ source: transition, target: transition }), 4),
    },
    LINK: {
      number: 15,
      args: struct({ ...file, place }),
      result: outcome(struct({ ...described, directory: transition }), 3),
    },
    READDIR: {
      number: 16,
      args: struct({ ...listing, maxBytes: u32 }),
      result: outcome(struct({ ...described, verifier, entries: list(struct(entry)), eof: bool }), 1),
    },
    READDIRPLUS: {
      number: 17,
      args: struct({ ...listing, maxNameBytes: u32, maxBytes: u32 }),
      result: outcome(
        struct({
          ...described,
          verifier,
          entries: list(struct({ ...entry, ...described, handle: optional(handle3) })),
          eof: bool,
        }),
        1,
      ),
    },
    FSSTAT: {
      number: 18,
      args: struct(file),
      result: outcome(
        struct({
          ...described,
          ...{ totalBytes: u64, freeBytes: u64, availableBytes: u64 },
          ...{ totalFiles: u64, freeFiles: u64, availableFiles: u64, steadySeconds: u32 },
        }),
        1,
      ),
    },
    FSINFO: {
      number: 19,
      args: struct(file),
      result: outcome(
        struct({
          ...described,
          ...{ maxRead: u32, bestRead: u32, readMultiple: u32, maxWrite: u32, bestWrite: u32, writeMultiple: u32 },
          ...{ bestListing: u32, maxFileSize: u64, timeDelta: time3, traits: u32 },
        }),
        1,
      ),
    },
    PATHCONF: {
      number: 20,
      args: struct(file),
      result: outcome(
        struct({
          ...described,
          ...{ maxLinks: u32, maxName: u32, noTruncate: bool, chownRestricted: bool },
          ...{ caseInsensitive: bool, casePreserving: bool },
        }),
        1,
      ),
    },
    COMMIT: {
      number: 21,
      args: struct({ ...file, offset: u64, count: u32 }),
      result: outcome(struct({ file: transition, verifier }), 2),
    },
  },
} as const;

type Procedures = typeof NFS3.procedures;
export type Procedure3 = keyof Procedures;
export type Args3<Name extends Procedure3> = Procedures[Name]['args'] extends Codec<infer Args> ? Args : never;
export type Result3<Name extends Procedure3> = Extract<
  ReturnType<Procedures[Name]['result']['decode']>,
  { status: 'OK' }
>['result'];
