/** The attributes that are supported, and where each one's value comes from. */
import { BLOCK_BYTES, type FileId, MAX_FILE_BYTES } from '@weft/cluster';
import {
  ACE_FLAGS,
  type Ace,
  type AttributeName,
  type AttributeValue,
  attributeMask,
  type Bitmap,
  bitmapOf,
  difference,
  intersects,
  type PackedAttributes,
  packSelected,
  timeOfNs,
} from '@weft/nfs';
import type { Compound } from '@weft/nfs-server';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { defined, limits, maxOf } from '@weft/runtime';
import type { Learnt } from '../data/fresh-attributes.ts';
import { aclOfMode } from '../namespace/acl.ts';
import { NO_NOTES } from '../namespace/attribute-changes.ts';
import { MAX_NAME_BYTES } from '../namespace/component-name.ts';
import { MAX_LINKS, wholeBlocks } from '../namespace/inode.ts';
import { ownerOf, shownEntries } from '../owner-names.ts';
import type { Services } from '../services.ts';
import { type Inode, inodes } from '../store/schema.ts';
import { type AttributeOffer, ONLY_AFTER_CREATION, type WriteOnly } from './attribute-offer.ts';
import type { Context } from './context.ts';
import { locationDetailsOf, locationsOf, statusOfFileSystem } from './locations.ts';

type Facts = { readonly offer: AttributeOffer; readonly learnt: Learnt; readonly compound: Compound };
type Source<Name extends AttributeName> = (
  inode: Inode,
  id: FileId,
  services: Services,
  facts: Facts,
) => AttributeValue<Name>;

const PERSISTENT_HANDLES = 0;
const ALLOW_AND_DENY_ENTRIES = 3;
const NAMES_NEED_NOT_BE_UTF8 = 1;

/** RFC 9754 §3. The wants are any delegation, none, cancelling, delegated times, and a delegation in place of an open. */
const OPEN_ARGUMENTS = {
  access: bitmapOf([1, 2, 3]),
  deny: bitmapOf([0, 1, 2, 3]),
  wants: bitmapOf([3, 4, 5, 20, 21]),
  claims: bitmapOf([0, 1, 2, 4, 5]),
  creations: bitmapOf([0, 1, 3]),
};

const SOURCES: { readonly [Name in Exclude<AttributeName, WriteOnly>]: Source<Name> } = {
  supportedAttributes: (_inode, _id, _services, { offer }) => offer.supported,
  type: ({ type, attributeOf }) =>
    attributeOf === undefined ? type : type === 'directory' ? 'attributeDirectory' : 'namedAttribute',
  handleExpiry: () => PERSISTENT_HANDLES,
  change: ({ change }) => change,
  size: ({ size }, _id, _services, { learnt }) => learnt.size ?? size,
  linkSupport: () => true,
  symlinkSupport: () => true,
  hasNamedAttributes: ({ attributeDirectory }, _id, { store }) =>
    attributeDirectory !== undefined && store.get(inodes, attributeDirectory)?.entries !== 0,
  fileSystemId: (_inode, id, { fileSystemId, referrals }) =>
    referrals.has(id) ? { ...fileSystemId, minor: BigInt(id) } : fileSystemId,
  uniqueHandles: () => true,
  leaseSeconds: (_inode, _id, { leaseSeconds }) => leaseSeconds,
  readError: () => 'OK',
  acl: (inode, _id, _services, { compound }) => shownEntries(compound, aclOf(inode)),
  flaggedAcl: (inode, _id, _services, { compound }) => ({
    flags: inode.acl?.flags ?? 0,
    entries: shownEntries(compound, inode.acl?.entries ?? aclOf(inode)),
  }),
  aclSupport: () => ALLOW_AND_DENY_ENTRIES,
  isArchived: ({ notes = NO_NOTES }) => notes.isArchived,
  isHidden: ({ notes = NO_NOTES }) => notes.isHidden,
  isSystem: ({ notes = NO_NOTES }) => notes.isSystem,
  backupTime: ({ notes = NO_NOTES }) => timeOfNs(notes.backupTime),
  birthTime: ({ birthTime }) => timeOfNs(birthTime),
  locations: (_inode, id, services) => locationsOf(services, id),
  locationDetails: (_inode, id, services) => locationDetailsOf(services, id),
  fileSystemStatus: (_inode, id, services) => statusOfFileSystem(services, id),
  policyChange: ({ change }, id, { referrals }) => ({ major: 0n, minor: referrals.has(id) ? change : 0n }),
  charsetTraits: () => NAMES_NEED_NOT_BE_UTF8,
  openArguments: () => OPEN_ARGUMENTS,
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
  maxWrite: () => BigInt(limits.writeBytes),
  mode: ({ mode }) => mode,
  noTruncate: () => true,
  links: ({ links }) => links,
  owner: ({ uid }, _id, _services, { compound }) => ownerOf(compound, 'user', uid),
  group: ({ gid }, _id, _services, { compound }) => ownerOf(compound, 'group', gid),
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
  fileLayoutTypes: ({ type, attributeOf }) => (type === 'file' && attributeOf === undefined ? ['files'] : []),
  layoutBlockBytes: (_inode, _id, { servers }) =>
    Math.min(servers.striping.geometry.stripeUnitBytes, MAX_PAYLOAD_BYTES),
  layoutAlignment: () => BLOCK_BYTES,
  exclusiveCreateAttributes: (_inode, _id, _services, { offer }) => difference(offer.settable, ONLY_AFTER_CREATION),
  cloneBlockBytes: () => BLOCK_BYTES,
  spaceFreed: ({ usedBytes }, _id, _services, { learnt }) =>
    maxOf(0n, usedBytes - wholeBlocks(learnt.sharedBytes ?? 0n)),
  changeType: () => 'rising',
  label: ({ label }) => defined(label, 'the label'),
  xattrSupport: () => true,
};

const LABEL = attributeMask('label');

/** `mask` comes from `readableOf`. A file without a label is described without one: SELinux rejects one that is empty. */
export function describeFile(
  { services, offer, compound }: Context,
  id: FileId,
  inode: Inode,
  mask: Bitmap,
  learnt: Learnt,
): PackedAttributes {
  const facts = { offer, learnt, compound };
  const present = !inode.label && intersects(mask, LABEL) ? difference(mask, LABEL) : mask;
  return packSelected(present, (name) => SOURCES[name as keyof typeof SOURCES](inode, id, services, facts));
}

/** RFC 8881 §6.2.1.4.1: only `dacl` shows that an entry was inherited. */
function aclOf({ acl, mode, type }: Inode): readonly Ace[] {
  return (
    acl?.entries.map((entry) => ({ ...entry, flags: entry.flags & ~ACE_FLAGS.inherited })) ??
    aclOfMode(mode, type === 'directory')
  );
}
