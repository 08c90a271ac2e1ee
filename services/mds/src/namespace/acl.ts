/** Access control lists, and how they keep in step with the mode (RFC 8881 §6). Pure functions. */
import { ACE_FLAGS, ACE_TYPES, ACL_FLAGS, type Ace, type FlaggedAcl, RIGHTS } from '@weft/nfs';

export const OWNER = 'OWNER@';
export const GROUP = 'GROUP@';
export const EVERYONE = 'EVERYONE@';

const { allow, deny } = ACE_TYPES;
const { filesInherit, directoriesInherit, noPropagation, inheritOnly, isGroup, inherited } = ACE_FLAGS;
const INHERITANCE = filesInherit | directoriesInherit | noPropagation | inheritOnly;

/** No entry can deny these: a client cannot use a file whose attributes it cannot read. */
export const EVERYONES_RIGHTS = RIGHTS.readAttributes | RIGHTS.readAcl | RIGHTS.synchronize;
/** Nor these to the owner, who could otherwise lock everybody out for good. */
export const OWNERS_RIGHTS = EVERYONES_RIGHTS | RIGHTS.writeAttributes | RIGHTS.writeAcl;
const WRITING = RIGHTS.write | RIGHTS.append;
/** A named entry keeps these through a change of mode only if the group may write. */
const MANAGING = RIGHTS.delete | RIGHTS.writeAttributes | RIGHTS.writeAcl | RIGHTS.writeOwner;

export function isSpecial({ who }: Ace): boolean {
  return who === OWNER || who === GROUP || who === EVERYONE;
}

function isEffective({ flags }: Ace): boolean {
  return !(flags & inheritOnly);
}

function isHeritable({ flags }: Ace): boolean {
  return (flags & (filesInherit | directoriesInherit)) !== 0;
}

/** What the lowest three bits of a mode stand for. */
export function rightsOfBits(bits: number, isDirectory: boolean): number {
  const writing = WRITING | RIGHTS.writeNamedAttributes | (isDirectory ? RIGHTS.deleteChild : 0);
  return (
    (bits & 4 ? RIGHTS.read | RIGHTS.readNamedAttributes : 0) |
    (bits & 2 ? writing : 0) |
    (bits & 1 ? RIGHTS.execute : 0)
  );
}

/** For each right, the first entry that applies and names it decides (§6.2.1). */
export function evaluate(
  entries: readonly Ace[],
  applies: (entry: Ace) => boolean,
): { allowed: number; denied: number } {
  let allowed = 0;
  let denied = 0;
  for (const entry of entries) {
    if (!isEffective(entry) || !applies(entry)) continue;
    if (entry.type === allow) allowed |= entry.rights & ~denied;
    else denied |= entry.rights & ~allowed;
  }
  return { allowed, denied };
}

/** §6.3.2 */
export function modeOfAcl(entries: readonly Ace[]): number {
  return [OWNER, GROUP, EVERYONE].reduce((mode, special) => {
    const { allowed } = evaluate(entries, ({ who }) => who === special || who === EVERYONE);
    const bits = (allowed & RIGHTS.read ? 4 : 0) | ((allowed & WRITING) === WRITING ? 2 : 0);
    return (mode << 3) | bits | (allowed & RIGHTS.execute ? 1 : 0);
  }, 0);
}

/** The entries that say what `mode` does. `named` go between the owner's and the group's. */
export function aclOfMode(mode: number, isDirectory: boolean, named: readonly Ace[] = []): Ace[] {
  const [owner = 0, group = 0, other = 0] = [6, 3, 0].map((shift) => rightsOfBits(mode >> shift, isDirectory));
  const byName = named.reduce((all, { type, rights }) => (type === allow ? all | rights : all), 0);
  const entries = [
    { type: deny, flags: 0, rights: (group | other | (byName & rightsOfBits(7, isDirectory))) & ~owner, who: OWNER },
    { type: allow, flags: 0, rights: owner | OWNERS_RIGHTS, who: OWNER },
    ...named,
    { type: deny, flags: isGroup, rights: other & ~group, who: GROUP },
    { type: allow, flags: isGroup, rights: group | EVERYONES_RIGHTS, who: GROUP },
    { type: allow, flags: 0, rights: other | EVERYONES_RIGHTS, who: EVERYONE },
  ];
  return entries.filter(({ rights }) => rights !== 0);
}

/**
 * §6.4.1.1. Named users and groups keep no more than `namedBits`, and what is inherited stays as it is. Undefined when
 * the mode then says it all.
 */
export function aclWithMode(
  acl: FlaggedAcl,
  mode: number,
  isDirectory: boolean,
  namedBits = mode >> 3,
): FlaggedAcl | undefined {
  let limit = limitOf(namedBits, isDirectory);
  const named: Ace[] = [];
  for (const entry of acl.entries.filter(isEffective)) {
    const rights = entry.type === allow ? entry.rights & limit : entry.rights;
    if (!isSpecial(entry)) named.push({ ...entry, flags: entry.flags & ~INHERITANCE, rights });
    // This entry goes, and must not leave more to those that it came before.
    else if (entry.type === deny && entry.who !== OWNER) limit &= ~entry.rights;
  }
  const heritable = acl.entries.filter(isHeritable).map((entry) => ({ ...entry, flags: entry.flags | inheritOnly }));
  if (named.length + heritable.length === 0 && !(acl.flags & ACL_FLAGS.autoInherit)) return undefined;
  return { flags: acl.flags, entries: [...aclOfMode(mode, isDirectory, named), ...heritable] };
}

function limitOf(bits: number, isDirectory: boolean): number {
  return EVERYONES_RIGHTS | rightsOfBits(bits, isDirectory) | (bits & 2 ? MANAGING : 0);
}

/** §6.4.3.1 and §6.4.3.2. Undefined when nothing is inherited. */
export function inheritedAcl(parent: FlaggedAcl | undefined, isDirectory: boolean): FlaggedAcl | undefined {
  if (!parent) return undefined;
  const automatic = parent.flags & ACL_FLAGS.autoInherit;
  const entries = parent.entries.flatMap((entry) => {
    const takesEffect = entry.flags & (isDirectory ? directoriesInherit : filesInherit);
    const goesOn = isDirectory && isHeritable(entry) && !(entry.flags & noPropagation);
    if (!takesEffect && !goesOn) return [];
    const onward = goesOn ? (entry.flags & (filesInherit | directoriesInherit)) | (takesEffect ? 0 : inheritOnly) : 0;
    return [{ ...entry, flags: (entry.flags & isGroup) | onward | (automatic ? inherited : 0) }];
  });
  return entries.length === 0 ? undefined : { flags: automatic, entries };
}

/**
 * The permissions of a new file that inherits `acl`, and would otherwise have `mode`. A mode that comes with a umask
 * only limits the ACL, and the umask is ignored (RFC 8275 §5). A mode alone is applied as by `chmod` (§6.4.3).
 */
export function inheritedPermissions(
  acl: FlaggedAcl,
  mode: number,
  asked: { readonly mode?: number | undefined; readonly umask?: number | undefined },
  isDirectory: boolean,
): { mode: number; acl: FlaggedAcl | undefined } {
  if (asked.mode !== undefined && asked.umask === undefined) return { mode, acl: aclWithMode(acl, mode, isDirectory) };
  const limit = asked.mode ?? 0o777;
  const effective = acl.entries.filter(isEffective);
  // An ACL that only adds named users would otherwise leave the owner nothing.
  if (!effective.some(isSpecial)) return { mode, acl: aclWithMode(acl, mode, isDirectory, limit >> 3) };
  const bits = modeOfAcl(effective);
  const excess = rightsOfBits(~(limit >> 3), isDirectory);
  const fits =
    (bits & ~limit) === 0 && !effective.some((each) => !isSpecial(each) && each.type === allow && each.rights & excess);
  const limited = (mode & ~0o777) | (bits & limit);
  return { mode: limited, acl: fits ? acl : aclWithMode(acl, limited, isDirectory, limit >> 3) };
}

/** What a file's ACL comes to for its named attributes and their directory. */
export function aclForAttributes(entries: readonly Ace[], isDirectory: boolean): FlaggedAcl {
  const translated = entries.filter(isEffective).map((entry) => {
    const bits =
      (entry.rights & RIGHTS.readNamedAttributes ? 4 : 0) | (entry.rights & RIGHTS.writeNamedAttributes ? 2 : 0);
    const searches = isDirectory && (entry.type === allow ? bits !== 0 : bits === 6);
    return { ...entry, flags: entry.flags & isGroup, rights: rightsOfBits(bits | (searches ? 1 : 0), isDirectory) };
  });
  return { flags: 0, entries: translated.filter(({ rights }) => rights !== 0) };
}
