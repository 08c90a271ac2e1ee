/** Filehandles, names, attributes and data. */
import { AUTH_NONE, AUTH_SYS, type Flavor, GSS_SERVICES, RPCSEC_GSS } from '@weft/rpc';
import {
  array,
  bool,
  enumeration,
  type Infer,
  list,
  nothing,
  opaque,
  payload,
  struct,
  u32,
  u64,
  union,
} from '@weft/xdr';
import { packedAttributes } from '../attributes.ts';
import { changeInfo, component, deviceNumber, FILE_TYPES, filehandle, verifier } from '../basic-types.ts';
import { bitmap } from '../bitmap.ts';
import { stateid } from '../stateid.ts';

export const ACCESS_BITS = {
  read: 1,
  lookup: 2,
  modify: 4,
  extend: 8,
  delete: 16,
  execute: 32,
  readXattr: 64,
  writeXattr: 128,
  listXattrs: 256,
} as const;

const objectToCreate = union(
  {
    /** Stands for every type that CREATE cannot make. */
    file: [FILE_TYPES.file],
    directory: [FILE_TYPES.directory],
    block: [FILE_TYPES.block, { device: deviceNumber }],
    character: [FILE_TYPES.character, { device: deviceNumber }],
    symlink: [FILE_TYPES.symlink, { target: opaque() }],
    socket: [FILE_TYPES.socket],
    fifo: [FILE_TYPES.fifo],
  },
  'file',
);

export const stability = enumeration({ unstable: 0, dataSync: 1, fileSync: 2 });
export type Stability = Infer<typeof stability>;

const directoryEntry = struct({ cookie: u64, name: component, attributes: packedAttributes });
export type DirectoryEntry = Infer<typeof directoryEntry>;

const security = union({
  none: [AUTH_NONE],
  system: [AUTH_SYS],
  gss: [RPCSEC_GSS, { mechanism: opaque(), quality: u32, service: u32 }],
});
const securityFlavors = array(security);

/** 1.2.840.113554.1.2.2 */
const KERBEROS_5 = '\x2a\x86\x48\x86\xf7\x12\x01\x02\x02';

/** A flavour as SECINFO tells it (RFC 8881 §2.2.1.1.1.2). */
export function securityOf(flavor: Flavor): Infer<typeof security> {
  if (flavor === 'none' || flavor === 'sys') return { kind: flavor === 'sys' ? 'system' : 'none' };
  return { kind: 'gss', mechanism: KERBEROS_5, quality: 0, service: GSS_SERVICES[flavor] };
}

const named = struct({ name: component });

export const FILE_OPERATIONS = {
  ACCESS: { number: 3, args: struct({ wanted: u32 }), result: struct({ supported: u32, allowed: u32 }) },
  COMMIT: { number: 5, args: struct({ offset: u64, count: u32 }), result: struct({ verifier }) },
  CREATE: {
    number: 6,
    args: struct({ object: objectToCreate, name: component, attributes: packedAttributes }),
    result: struct({ change: changeInfo, attributesSet: bitmap }),
  },
  GETATTR: { number: 9, args: struct({ mask: bitmap }), result: packedAttributes },
  GETFH: { number: 10, args: nothing, result: struct({ filehandle }) },
  LINK: { number: 11, args: named, result: struct({ change: changeInfo }) },
  LOOKUP: { number: 15, args: named, result: nothing },
  LOOKUPP: { number: 16, args: nothing, result: nothing },
  NVERIFY: { number: 17, args: packedAttributes, result: nothing },
  OPENATTR: { number: 19, args: struct({ create: bool }), result: nothing },
  PUTFH: { number: 22, args: struct({ filehandle }), result: nothing },
  PUTPUBFH: { number: 23, args: nothing, result: nothing },
  PUTROOTFH: { number: 24, args: nothing, result: nothing },
  READ: {
    number: 25,
    args: struct({ stateid, offset: u64, count: u32 }),
    result: struct({ eof: bool, data: payload() }),
  },
  READDIR: {
    number: 26,
    args: struct({ cookie: u64, verifier, maxNameBytes: u32, maxBytes: u32, mask: bitmap }),
    result: struct({ verifier, entries: list(directoryEntry), eof: bool }),
  },
  READLINK: { number: 27, args: nothing, result: struct({ target: opaque() }) },
  REMOVE: { number: 28, args: named, result: struct({ change: changeInfo }) },
  RENAME: {
    number: 29,
    args: struct({ from: component, to: component }),
    result: struct({ source: changeInfo, target: changeInfo }),
  },
  RESTOREFH: { number: 31, args: nothing, result: nothing },
  SAVEFH: { number: 32, args: nothing, result: nothing },
  SECINFO: { number: 33, args: named, result: securityFlavors },
  SETATTR: {
    number: 34,
    args: struct({ stateid, attributes: packedAttributes }),
    result: bitmap,
    failures: { any: bitmap },
  },
  VERIFY: { number: 37, args: packedAttributes, result: nothing },
  WRITE: {
    number: 38,
    args: struct({ stateid, offset: u64, stability, data: payload() }),
    result: struct({ count: u32, stability, verifier }),
  },
  SECINFO_NO_NAME: {
    number: 52,
    args: struct({ of: enumeration({ current: 0, parent: 1 }) }),
    result: securityFlavors,
  },
} as const;
