import type { Caller, FileId, Origin } from '@weft/cluster';
import { CURRENT_STATEID, isSameStateid, NfsError, type Stateid } from '@weft/nfs';
import type { Client, Compound } from '@weft/nfs-server';
import type { Credential, User } from '@weft/rpc';
import { requireRegularFile } from '../namespace/inode.ts';
import type { Services } from '../services.ts';
import { type AttributeOffer, offerFor } from './attribute-offer.ts';
import { Cursor, NO_CURSOR, type Place } from './cursor.ts';

/** What the operations of one COMPOUND share. */
export class Context implements Caller {
  current = NO_CURSOR;
  saved = NO_CURSOR;
  /** In NFSv4.0, the client that the latest stateid or client ID has named. */
  named: Client | undefined;
  /** For the store's barrier. */
  readonly exposuresAtStart: number;

  constructor(
    readonly services: Services,
    readonly compound: Compound,
    readonly origin: Origin,
  ) {
    this.exposuresAtStart = services.store.exposures;
  }

  get credential(): Credential {
    return this.compound.call.credential;
  }

  /** Whom the request acts as in the export of the current file. */
  get user(): User {
    return this.current.pass.user;
  }

  get client(): Client {
    const { compound, services } = this;
    if (compound.minorVersion > 0) return compound.client;
    return this.named ?? services.sessionless.soleUserOf(compound.call.connection) ?? services.stranger;
  }

  /** The current file, which must be a regular one. */
  get regularFile(): FileId {
    const { file } = this.current;
    requireRegularFile(this.services.namespace.inode(file));
    return file;
  }

  /** For the operations of RFC 7862 that have one error for every other type. */
  fileWithRanges({ file }: Cursor): FileId {
    if (this.services.namespace.inode(file).type !== 'file') throw new NfsError('WRONG_TYPE');
    return file;
  }

  /** The saved cursor, for an operation on two files. No flavour would help it if the first is in another export. */
  source(ofGuarded: 'XDEV' | 'ACCESS'): Cursor {
    if (this.saved.place?.kind === 'guarded') throw new NfsError(ofGuarded);
    return this.saved;
  }

  get offer(): AttributeOffer {
    return offerFor(this.compound.minorVersion, this.services.securityLabels);
  }

  /** Undefined for a file in no export that is offered to the client. */
  placeOf(id: FileId): Place | undefined {
    const { exports, referrals } = this.services;
    const standing = exports.standing(this, id);
    if (standing === 'outside') return undefined;
    if (standing === 'wrongSecurity') return { kind: 'guarded', id };
    if (standing === 'passing') return { kind: 'passage', id };
    return referrals.has(id) ? { kind: 'referral', id } : { kind: 'file', id, pass: standing };
  }

  /** For a file that a name has led to. */
  moveTo(file: FileId): void {
    const place = this.placeOf(file);
    if (!place || place.kind === 'guarded') throw new NfsError(place ? 'WRONGSEC' : 'ACCESS');
    this.current = new Cursor(place);
  }

  /** Takes up where an earlier request left off, on the terms of this one. */
  resume({ place, stateid }: Cursor): void {
    if (place?.kind !== 'file') return;
    this.moveTo(place.id);
    this.produce(stateid);
  }

  /** Makes `stateid` the current one, and returns it. */
  produce<S extends Stateid | undefined>(stateid: S): S {
    this.current = new Cursor(this.current.place, stateid);
    return stateid;
  }

  /** Replaces the special stateid that stands for the current one. */
  resolve(stateid: Stateid, cursor = this.current): Stateid {
    if (!isSameStateid(stateid, CURRENT_STATEID)) return stateid;
    if (!cursor.stateid) throw new NfsError('BAD_STATEID');
    return cursor.stateid;
  }
}
