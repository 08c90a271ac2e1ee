import type { FileId } from '@weft/cluster';
import { NfsError, type Stateid } from '@weft/nfs';
import type { Bytes } from '@weft/xdr';
import type { Pass } from '../exports/exports.ts';
import { componentName } from '../namespace/component-name.ts';
import type { Link } from '../namespace/links.ts';

/** What a filehandle stands for. Only a `file` can be used at will: the operations that make do with less say so. */
export type Place =
  | { readonly kind: 'file'; readonly id: FileId; readonly pass: Pass }
  /** A directory of the pseudo file system, which leads to exports. */
  | { readonly kind: 'passage'; readonly id: FileId }
  /** The client has come with the wrong security, and may ask for the right one. */
  | { readonly kind: 'guarded'; readonly id: FileId }
  /** A file system that is elsewhere. Only its attributes can be asked for. */
  | { readonly kind: 'referral'; readonly id: FileId }
  /** A handle that means nothing here. COPY can take it to another server. */
  | { readonly kind: 'foreign'; readonly handle: Bytes; readonly error: NfsError };

const ERRORS = { passage: 'ACCESS', guarded: 'WRONGSEC', referral: 'MOVED' } as const;

/** A filehandle and the stateid that goes with it: the current pair, or the saved one (RFC 8881 §16.2.3.1). */
export class Cursor {
  constructor(
    readonly place?: Place,
    readonly stateid?: Stateid,
  ) {}

  get isSet(): boolean {
    return this.place !== undefined;
  }

  get foreignHandle(): Bytes | undefined {
    return this.place?.kind === 'foreign' ? this.place.handle : undefined;
  }

  get file(): FileId {
    return this.usable.id;
  }

  get pass(): Pass {
    return this.usable.pass;
  }

  /** For the operations that a passage allows too. */
  get fileOrPassage(): FileId {
    return this.place?.kind === 'passage' ? this.place.id : this.file;
  }

  /** For those that the wrong security allows as well. */
  get anyFile(): FileId {
    return this.place?.kind === 'guarded' ? this.place.id : this.fileOrPassage;
  }

  /** The name in the directory that this points at. */
  link(name: Bytes): Link {
    return { directory: this.file, name: componentName(name) };
  }

  requireWritable(): void {
    const { place } = this;
    if (place?.kind === 'passage' || (place?.kind === 'file' && !place.pass.canWrite)) throw new NfsError('ROFS');
  }

  private get usable(): Extract<Place, { kind: 'file' }> {
    const { place } = this;
    if (place?.kind === 'file') return place;
    throw place?.kind === 'foreign' ? place.error : new NfsError(place ? ERRORS[place.kind] : 'NOFILEHANDLE');
  }
}

export const NO_CURSOR = new Cursor();
