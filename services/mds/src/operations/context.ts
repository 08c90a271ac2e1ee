import type { FileId } from '@weft/cluster';
import { CURRENT_STATEID, isSameStateid, NfsError, type Stateid } from '@weft/nfs';
import type { Client, Compound } from '@weft/nfs-server';
import type { User } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import { componentName } from '../namespace/component-name.ts';
import { requireRegularFile } from '../namespace/inode.ts';
import type { Link } from '../namespace/links.ts';
import type { Services } from '../services.ts';
import { type AttributeOffer, offerFor } from './attribute-offer.ts';

/** A filehandle and the stateid that goes with it: the current pair, or the saved one (RFC 8881 §16.2.3.1). */
export class Cursor {
  constructor(
    private readonly id?: FileId,
    readonly stateid?: Stateid,
    /** A handle that means nothing here. COPY can take it to another server, and any other use gets the error. */
    private readonly foreign?: { readonly handle: Bytes; readonly error: NfsError },
    /** In place of `id`, for a file system that is elsewhere. Only its attributes can be asked for. */
    readonly referral?: FileId,
  ) {}

  get isSet(): boolean {
    return (this.id ?? this.foreign ?? this.referral) !== undefined;
  }

  get foreignHandle(): Bytes | undefined {
    return this.foreign?.handle;
  }

  get file(): FileId {
    if (this.id === undefined) throw this.foreign?.error ?? new NfsError(this.isSet ? 'MOVED' : 'NOFILEHANDLE');
    return this.id;
  }

  /** The name in the directory that this points at. */
  link(name: Bytes): Link {
    return { directory: this.file, name: componentName(name) };
  }
}

export const NO_CURSOR = new Cursor();

/** What the operations of one COMPOUND share. */
export class Context {
  current = NO_CURSOR;
  saved = NO_CURSOR;
  /** In NFSv4.0, the client that the latest stateid or client ID has named. */
  named: Client | undefined;
  /** For the store's barrier. */
  readonly exposuresAtStart: number;

  constructor(
    readonly services: Services,
    readonly compound: Compound,
    readonly user: User,
  ) {
    this.exposuresAtStart = services.store.exposures;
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

  get offer(): AttributeOffer {
    return offerFor(this.compound.minorVersion, this.services.securityLabels);
  }

  moveTo(file: FileId): void {
    const isReferral = this.services.referrals.has(file);
    this.current = isReferral ? new Cursor(undefined, undefined, undefined, file) : new Cursor(file);
  }

  /** Makes `stateid` the current one, and returns it. */
  produce<S extends Stateid | undefined>(stateid: S): S {
    this.current = new Cursor(this.current.file, stateid);
    return stateid;
  }

  /** Replaces the special stateid that stands for the current one. */
  resolve(stateid: Stateid, cursor = this.current): Stateid {
    if (!isSameStateid(stateid, CURRENT_STATEID)) return stateid;
    if (!cursor.stateid) throw new NfsError('BAD_STATEID');
    return cursor.stateid;
  }
}
