/** File attributes (RFC 8881 §5, RFC 7862 §12, and RFC 8275, 8276 and 9754): their numbers, their types, and how a set of them is packed. */
import {
  array,
  bool,
  bufferOfBytes,
  type Codec,
  enumeration,
  type Infer,
  opaque,
  Reader,
  struct,
  u32,
  u64,
  union,
  Writer,
  XdrError,
} from '@weft/xdr';
import { ace, flaggedAcl } from './acl.ts';
import { deviceNumber, FILE_TYPES, filehandle, fileSystemId, time } from './basic-types.ts';
import { type Bitmap, bitmap, bitmapOf, bitsOf } from './bitmap.ts';
import { layoutType } from './layout-types.ts';
import { fileSystemLocations, fileSystemStatus, locationDetails } from './locations.ts';
import { NfsError, status } from './status.ts';

const timeToSet = union({ serverTime: [0], clientTime: [1, { time }] });

export const securityLabel = struct({ format: u32, policy: u32, data: opaque() });
export type SecurityLabel = Infer<typeof securityLabel>;

const ATTRIBUTES = {
  supportedAttributes: [0, bitmap],
  type: [1, enumeration({ ...FILE_TYPES, attributeDirectory: 8, namedAttribute: 9 })],
  handleExpiry: [2, u32],
  change: [3, u64],
  size: [4, u64],
  linkSupport: [5, bool],
  symlinkSupport: [6, bool],
  hasNamedAttributes: [7, bool],
  fileSystemId: [8, fileSystemId],
  uniqueHandles: [9, bool],
  leaseSeconds: [10, u32],
  readError: [11, status],
  acl: [12, array(ace)],
  aclSupport: [13, u32],
  isArchived: [14, bool],
  canSetTime: [15, bool],
  caseInsensitive: [16, bool],
  casePreserving: [17, bool],
  chownRestricted: [18, bool],
  filehandle: [19, filehandle],
  fileId: [20, u64],
  filesAvailable: [21, u64],
  filesFree: [22, u64],
  filesTotal: [23, u64],
  locations: [24, fileSystemLocations],
  isHidden: [25, bool],
  homogeneous: [26, bool],
  maxFileSize: [27, u64],
  maxLinks: [28, u32],
  maxName: [29, u32],
  maxRead: [30, u64],
  maxWrite: [31, u64],
  mode: [33, u32],
  noTruncate: [34, bool],
  links: [35, u32],
  owner: [36, opaque()],
  group: [37, opaque()],
  device: [41, deviceNumber],
  spaceAvailable: [42, u64],
  spaceFree: [43, u64],
  spaceTotal: [44, u64],
  spaceUsed: [45, u64],
  isSystem: [46, bool],
  accessTime: [47, time],
  setAccessTime: [48, timeToSet],
  backupTime: [49, time],
  birthTime: [50, time],
  timeDelta: [51, time],
  metadataTime: [52, time],
  modifyTime: [53, time],
  setModifyTime: [54, timeToSet],
  mountedOnFileId: [55, u64],
  flaggedAcl: [58, flaggedAcl],
  policyChange: [60, struct({ major: u64, minor: u64 })],
  fileSystemStatus: [61, fileSystemStatus],
  layoutTypes: [62, array(layoutType)],
  fileLayoutTypes: [64, array(layoutType)],
  layoutBlockBytes: [65, u32],
  layoutAlignment: [66, u32],
  locationDetails: [67, locationDetails],
  maskedMode: [74, struct({ mode: u32, mask: u32 })],
  exclusiveCreateAttributes: [75, bitmap],
  charsetTraits: [76, u32],
  cloneBlockBytes: [77, u32],
  spaceFreed: [78, u64],
  changeType: [79, enumeration({ rising: 0, counter: 1, counterWithoutPnfs: 2, metadataTime: 3, undefined: 4 })],
  label: [80, securityLabel],
  modeWithUmask: [81, struct({ mode: u32, umask: u32 })],
  xattrSupport: [82, bool],
  delegatedAccessTime: [84, time],
  delegatedModifyTime: [85, time],
  openArguments: [86, struct({ access: bitmap, deny: bitmap, wants: bitmap, claims: bitmap, creations: bitmap })],
} as const;

export type AttributeName = keyof typeof ATTRIBUTES;
export type AttributeValue<Name extends AttributeName> = Infer<(typeof ATTRIBUTES)[Name][1]>;
export type Attributes = { [Name in AttributeName]?: AttributeValue<Name> };

/** Attributes as they travel. Only `unpackAttributes` looks inside, because it has errors of its own to give. */
export const packedAttributes = struct({ mask: bitmap, values: opaque() });
export type PackedAttributes = Infer<typeof packedAttributes>;

export const ATTRIBUTE_CODECS: readonly (readonly [number: number, Codec<unknown>])[] = Object.values(ATTRIBUTES);

const BY_NUMBER: { name: AttributeName; codec: Codec<unknown> }[] = [];
for (const [name, [number, codec]] of Object.entries(ATTRIBUTES)) {
  BY_NUMBER[number] = { name: name as AttributeName, codec };
}

function described(number: number): (typeof BY_NUMBER)[number] {
  const description = BY_NUMBER[number];
  if (!description) throw new NfsError('ATTRNOTSUPP');
  return description;
}

export function attributeMask(...names: AttributeName[]): Bitmap {
  return bitmapOf(names.map((name) => ATTRIBUTES[name][0]));
}

export const ALL_ATTRIBUTES = attributeMask(...(Object.keys(ATTRIBUTES) as AttributeName[]));

const scratch = new Writer();

/** Packs the attributes in `mask`, asking `valueFor` for each. */
export function packSelected(mask: Bitmap, valueFor: (name: AttributeName) => unknown): PackedAttributes {
  scratch.rewind(0);
  for (const number of bitsOf(mask)) {
    const { name, codec } = described(number);
    codec.encode(scratch, valueFor(name));
  }
  return { mask, values: scratch.toBytes() };
}

export function packAttributes(attributes: Attributes): PackedAttributes {
  const names = (Object.keys(attributes) as AttributeName[]).filter((name) => attributes[name] !== undefined);
  return packSelected(attributeMask(...names), (name) => attributes[name]);
}

export function unpackAttributes({ mask, values }: PackedAttributes): Attributes {
  const reader = new Reader(bufferOfBytes(values));
  const attributes: Record<string, unknown> = {};
  for (const { name, codec } of bitsOf(mask).map(described)) attributes[name] = codec.decode(reader);
  if (reader.remaining > 0) throw new XdrError('there are more values than attributes');
  return attributes;
}
