/** The attributes that are supported, and where each one's value comes from. */
import { BLOCK_BYTES, type FileId, MAX_FILE_BYTES } from '@weft/cluster';
import {
  type AttributeName,
  type AttributeValue,
  attributeMask,
  type Bitmap,
  difference,
  intersects,
  type PackedAttributes,
  packSelected,
  timeOfNs,
} from '@weft/nfs';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { andThen, defined, type Eventually, maxOf } from '@weft/runtime';
import { MAX_NAME_BYTES } from '../namespace/component-name.ts';
import { MAX_LINKS, wholeBlocks } from '../namespace/inode.ts';
import type { Services } from '../services.ts';
import { type Inode, inodes } from '../store/schema.ts';
import type { AttributeOffer } from './attribute-offer.ts';
import type { Context } from './context.ts';

type WriteOnly = 'setAccessTime' | 'setModifyTime' | 'modeWithUmask';
type Facts = { readonly offer: AttributeOffer; readonly sharedBytes: bigint };
type Source<Name extends AttributeName> = (
  inode: Inode,
  id: FileId,
  services: Services,
  facts: Facts,
) => AttributeValue<Name>;

const PERSISTENT_HANDLES = 0;

const SOURCES: { readonly [Name in Exclude<AttributeName, WriteOnly>]: Source<Name> } = {
  supportedAttributes: (_inode, _id, _services, { offer }) => offer.supported,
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
  exclusiveCreateAttributes: (_inode, _id, _services, { offer }) => offer.settable,
  cloneBlockBytes: () => BLOCK_BYTES,
  spaceFreed: ({ usedBytes }, _id, _services, { sharedBytes }) => maxOf(0n, usedBytes - wholeBlocks(sharedBytes)),
  changeType: () => 'rising',
  label: ({ label }) => defined(label, 'the label'),
  xattrSupport: () => true,
};

/** Writes at a data server change these. */
export const DATA_DEPENDENT = attributeMask('change', 'size', 'spaceUsed', 'spaceFreed', 'metadataTime', 'modifyTime');
const SPACE = attributeMask('spaceUsed', 'spaceFreed');
const SPACE_FREED = attributeMask('spaceFreed');
const LABEL = attributeMask('label');

/**
 * Brings the inode up to date in what `mask` asks for, and gives the bytes that the file shares with others if those
 * matter. Rejects with DELAY when a server that may have writes is away.
 */
export function learn({ coupling, store, ranges }: Services, id: FileId, mask: Bitmap): Eventually<bigint> {
  if (!intersects(mask, DATA_DEPENDENT)) return 0n;
  return andThen(coupling.refresh(id), () => {
    const inode = intersects(mask, SPACE) ? store.get(inodes, id) : undefined;
    const findsShared = intersects(mask, SPACE_FREED);
    return inode?.type === 'file' && (inode.isUsedInDoubt || findsShared) ? ranges.measure(id, findsShared) : 0n;
  });
}

/** `mask` comes from `readableOf`. A file without a label is described without one: SELinux rejects one that is empty. */
export function describeFile(
  { services, offer }: Context,
  id: FileId,
  inode: Inode,
  mask: Bitmap,
  sharedBytes: bigint,
): PackedAttributes {
  const facts = { offer, sharedBytes };
  const present = !inode.label && intersects(mask, LABEL) ? difference(mask, LABEL) : mask;
  return packSelected(present, (name) => SOURCES[name as keyof typeof SOURCES](inode, id, services, facts));
}
