import {
  ACE_FLAGS,
  ACE_TYPES,
  ACL_FLAGS,
  type Ace,
  type Attributes,
  attributeMask,
  type FlaggedAcl,
  intersects,
  isSubset,
  NfsError,
  nsOfTime,
  type PackedAttributes,
  RIGHTS,
  type Time,
  unpackAttributes,
} from '@weft/nfs';
import type { Compound } from '@weft/nfs-server';
import { limits } from '@weft/runtime';
import { EVERYONE, OWNER } from '../namespace/acl.ts';
import type { AttributeChanges, TimeChange } from '../namespace/attribute-changes.ts';
import { idOfOwner, storedEntries } from '../owner-names.ts';
import { ONLY_AFTER_CREATION } from './attribute-offer.ts';
import type { Context } from './context.ts';

const MODE_BITS = 0o7777;
/** The most that Linux sends or takes. */
const MAX_LABEL_BYTES = 2048;
const ONLY_AT_CREATION = attributeMask('modeWithUmask');

const allOf = (bits: Readonly<Record<string, number>>): number =>
  Object.values(bits).reduce((all, bit) => all | bit, 0);
const [KNOWN_ACE_FLAGS, KNOWN_RIGHTS, KNOWN_ACL_FLAGS] = [allOf(ACE_FLAGS), allOf(RIGHTS), allOf(ACL_FLAGS)];

/** Reads the attributes of a SETATTR, a CREATE or an OPEN. */
export function requestedChanges(
  { offer, compound }: Context,
  packed: PackedAttributes,
  file: 'new' | 'existing',
): AttributeChanges {
  if (!isSubset(packed.mask, offer.supported)) throw new NfsError('ATTRNOTSUPP');
  const isMisplaced = intersects(packed.mask, file === 'new' ? ONLY_AFTER_CREATION : ONLY_AT_CREATION);
  if (isMisplaced || !isSubset(packed.mask, offer.settable)) throw new NfsError('INVAL');
  const attributes = unpackAttributes(packed);
  const { size, owner, group, setAccessTime, setModifyTime, birthTime, label, maskedMode, modeWithUmask } = attributes;
  if (label && label.data.length > MAX_LABEL_BYTES) throw new NfsError('BADLABEL');
  return {
    mode: modeOf(attributes),
    modeMask: maskedMode?.mask,
    umask: modeWithUmask?.umask,
    acl: aclOf(compound, attributes),
    label,
    size,
    uid: owner === undefined ? undefined : idOfOwner(compound, 'user', owner),
    gid: group === undefined ? undefined : idOfOwner(compound, 'group', group),
    accessTime: timeOf(setAccessTime),
    modifyTime: timeOf(setModifyTime),
    birthTime: birthTime && nsOf(birthTime),
    notes: notesOf(attributes),
  };
}

function modeOf({ mode, modeWithUmask, maskedMode }: Attributes): number | undefined {
  const given = [mode, modeWithUmask?.mode, maskedMode?.mode].filter((each) => each !== undefined);
  const isSound =
    (given[0] ?? 0) <= MODE_BITS && (maskedMode?.mask ?? 0) <= MODE_BITS && (modeWithUmask?.umask ?? 0) <= 0o777;
  if (given.length > 1 || !isSound) throw new NfsError('INVAL');
  return given[0];
}

/** RFC 8881 §6.4.3.2: setting `acl` takes a file out of automatic inheritance. */
function aclOf(compound: Compound, { acl, flaggedAcl }: Attributes): FlaggedAcl | undefined {
  if (acl && flaggedAcl) throw new NfsError('ATTRNOTSUPP');
  const { flags, entries } = flaggedAcl ?? { flags: ACL_FLAGS.protected, entries: acl };
  if (!entries) return undefined;
  if (flags & ~KNOWN_ACL_FLAGS) throw new NfsError('INVAL');
  // An ACL is part of its inode, which is rewritten whole.
  if (!limits.allows('maxAclEntries', entries.length, compound.call.connection.remote.host))
    throw new NfsError('NOSPC');
  const checked = entries.map((entry) => checkedEntry(entry, acl ? ~ACE_FLAGS.inherited : -1));
  return { flags, entries: storedEntries(compound, checked) };
}

function checkedEntry(entry: Ace, keptFlags: number): Ace {
  const { type, flags, rights, who } = entry;
  const { filesInherit, directoriesInherit, inheritOnly, isGroup } = ACE_FLAGS;
  const isUseless = flags & inheritOnly && !(flags & (filesInherit | directoriesInherit));
  if (type > ACE_TYPES.deny || flags & ~KNOWN_ACE_FLAGS || isUseless) throw new NfsError('ATTRNOTSUPP');
  if (rights & ~KNOWN_RIGHTS) throw new NfsError('INVAL');
  return { ...entry, flags: flags & keptFlags & (who === OWNER || who === EVERYONE ? ~isGroup : -1) };
}

function notesOf({ isArchived, isHidden, isSystem, backupTime }: Attributes): AttributeChanges['notes'] {
  if ((isArchived ?? isHidden ?? isSystem ?? backupTime) === undefined) return undefined;
  const notes = { isArchived, isHidden, isSystem, backupTime: backupTime && nsOf(backupTime) };
  return Object.fromEntries(Object.entries(notes).filter(([, value]) => value !== undefined));
}

function timeOf(request: Attributes['setModifyTime']): TimeChange | undefined {
  return request?.kind === 'clientTime' ? nsOf(request.time) : request && 'now';
}

export function nsOf(time: Time): bigint {
  if (time.nanoseconds > 999_999_999) throw new NfsError('INVAL');
  return nsOfTime(time);
}
