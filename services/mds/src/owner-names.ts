/** Owners, groups and the subjects of ACL entries, which are stored as numbers and may travel as names (RFC 8881 §5.9). */
import { ACE_FLAGS, type Ace, NfsError } from '@weft/nfs';
import type { Compound } from '@weft/nfs-server';
import { HIGHEST_ID, type Identities, type IdKind } from '@weft/rpc';
import { type Bytes, bytesOfText, textOfBytes } from '@weft/xdr';
import { isSpecial } from './namespace/acl.ts';

type Lookup = ReturnType<Identities['idOf']>;

/** AUTH_SYS clients always get numbers, since numbers are what they call as. */
export function ownerOf({ call, identities }: Compound, kind: IdKind, id: number): Bytes {
  const name = call.principal === undefined ? undefined : identities?.ownerOf(kind, id);
  return name === undefined ? String(id) : bytesOfText(name);
}

export function idOfOwner(compound: Compound, kind: IdKind, owner: Bytes): number {
  return known(lookUp(compound, kind, owner));
}

export function shownEntries(compound: Compound, entries: readonly Ace[]): readonly Ace[] {
  if (compound.call.principal === undefined) return entries;
  return entries.map((entry) =>
    isSpecial(entry) ? entry : { ...entry, who: ownerOf(compound, kindOf(entry), Number(entry.who)) },
  );
}

/** All the names are asked for before any is missed, so that one DELAY does for a whole ACL. */
export function storedEntries(compound: Compound, entries: readonly Ace[]): Ace[] {
  const ids = entries.map((entry) => (isSpecial(entry) ? undefined : lookUp(compound, kindOf(entry), entry.who)));
  return entries.map((entry, index) => {
    const id = ids[index];
    return id === undefined ? entry : { ...entry, who: String(known(id)) };
  });
}

function lookUp({ identities }: Compound, kind: IdKind, owner: Bytes): Lookup {
  if (owner === '') throw new NfsError('INVAL');
  if (/^(0|[1-9]\d{0,9})$/.test(owner) && Number(owner) <= HIGHEST_ID) return Number(owner);
  return identities?.idOf(kind, textOfBytes(owner)) ?? 'unknown';
}

function known(id: Lookup): number {
  if (typeof id === 'number') return id;
  throw new NfsError(id === 'pending' ? 'DELAY' : 'BADOWNER');
}

function kindOf({ flags }: Ace): IdKind {
  return flags & ACE_FLAGS.isGroup ? 'group' : 'user';
}
