/** The attributes that are supported, and where each one's value comes from. */
import { type FileId, MAX_FILE_BYTES } from '@weft/cluster';
import {
  type AttributeName,
  type AttributeValue,
  attributeMask,
  type Bitmap,
  intersection,
  intersects,
  NfsError,
  type PackedAttributes,
  packSelected,
  timeOfNs,
} from '@weft/nfs';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { MAX_NAME_BYTES } from '../namespace/component-name.ts';
import { MAX_LINKS } from '../namespace/inode.ts';
import type { Services } from '../services.ts';
import type { Inode } from '../store/schema.ts';

type WriteOnly = 'setAccessTime' | 'setModifyTime';
type Source<Name extends AttributeName> = (inode: Inode, id: FileId, services: Services) => AttributeValue<Name>;

const PERSISTENT_HANDLES = 0;

const SOURCES: { readonly [Name in Exclude<AttributeName, WriteOnly>]: Source<Name> } = {
  supportedAttributes: () => SUPPORTED,
  type: ({ type }) => type,
  handleExpiry: () => PERSISTENT_HANDLES,
  change: ({ change }) => change,
  size: ({ size }) => size,
  linkSupport: () => true,
  symlinkSupport: () => true,
  hasNamedAttributes: () => false,
  fileSystemId: (_inode, _id, { fileSystemId }) => fileSystemId,
  uniqueHandles: () => true,
  leaseSeconds: (_inode, _id, { leaseSeconds }) => leaseSeconds,
  readError: () => 'OK',
  aclSupport: () => 0,
  canSetTime: () => true,
  caseInsensitive: () => false,
  casePreserving: () => true,
  chownRestricted: () => true,
  filehandle: (_inode, id, { handles }) => handles.handleOf(id),
  fileId: (_inode, id) => BigInt(id),
  filesAvailable: (_inode, _id, { disk }) => BigInt(disk.roomForFiles),
  filesFree: (_inode, _id, { disk }) => BigInt(disk.roomForFiles),
  filesTotal: (_inode, _id, { disk, namespace }) => BigInt(disk.roomForFiles + namespace.fileCount),
  homogeneous: () => true,
  maxFileSize: () => MAX_FILE_BYTES,
  maxLinks: () => MAX_LINKS,
  maxName: () => MAX_NAME_BYTES,
  maxRead: () => BigInt(MAX_PAYLOAD_BYTES),
  maxWrite: () => BigInt(MAX_PAYLOAD_BYTES),
  mode: ({ mode }) => mode,
  noTruncate: () => true,
  links: ({ links }) => links,
  owner: ({ uid }) => String(uid),
  group: ({ gid }) => String(gid),
  device: ({ device }) => device,
  spaceAvailable: (_inode, _id, { servers }) => servers.space.freeBytes,
  spaceFree: (_inode, _id, { servers }) => servers.space.freeBytes,
  spaceTotal: (_inode, _id, { servers }) => servers.space.totalBytes,
  spaceUsed: ({ usedBytes }) => usedBytes,
  accessTime: ({ accessTime }) => timeOfNs(accessTime),
  timeDelta: () => timeOfNs(1n),
  metadataTime: ({ metadataTime }) => timeOfNs(metadataTime),
  modifyTime: ({ modifyTime }) => timeOfNs(modifyTime),
  mountedOnFileId: (_inode, id) => BigInt(id),
  layoutTypes: () => ['files'],
  exclusiveCreateAttributes: () => SETTABLE,
};

const READABLE = attributeMask(...(Object.keys(SOURCES) as AttributeName[]));
const WRITE_ONLY = attributeMask('setAccessTime', 'setModifyTime');
export const SUPPORTED: Bitmap = attributeMask(
  ...(Object.keys(SOURCES) as AttributeName[]),
  'setAccessTime',
  'setModifyTime',
);
export const SETTABLE: Bitmap = attributeMask('size', 'mode', 'owner', 'group', 'setAccessTime', 'setModifyTime');

/** Writes at a data server change these. */
export const DATA_DEPENDENT = attributeMask('change', 'size', 'spaceUsed', 'metadataTime', 'modifyTime');

/** What a request for `mask` is answered with. */
export function readableOf(mask: Bitmap): Bitmap {
  if (intersects(mask, WRITE_ONLY)) throw new NfsError('INVAL');
  return intersection(mask, READABLE);
}

/** `mask` comes from `readableOf`. */
export function describeFile(services: Services, id: FileId, inode: Inode, mask: Bitmap): PackedAttributes {
  return packSelected(mask, (name) => SOURCES[name as keyof typeof SOURCES](inode, id, services));
}
