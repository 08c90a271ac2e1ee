import type { FileId } from '@weft/cluster';
import { SHARE } from '@weft/nfs';

/** Both are `SHARE` bits. */
export interface ShareModes {
  readonly access: number;
  readonly deny: number;
}

export interface Reservation {
  readonly file: FileId;
  readonly modes: ShareModes;
}

/** How many reservations there are on a file, and how many of them have each bit. */
class Counts {
  all = 0;
  readers = 0;
  writers = 0;
  readDeniers = 0;
  writeDeniers = 0;

  add({ access, deny }: ShareModes, step: 1 | -1): void {
    this.all += step;
    if (access & SHARE.read) this.readers += step;
    if (access & SHARE.write) this.writers += step;
    if (deny & SHARE.read) this.readDeniers += step;
    if (deny & SHARE.write) this.writeDeniers += step;
  }
}

/**
 * Share reservations (RFC 8881 §9.7). One outlasts its stateid: it is released only when data servers have stopped
 * honouring that, so that a conflicting open never overlaps the old right.
 */
export class ShareTable {
  private readonly files = new Map<FileId, Counts>();

  isReserved(file: FileId): boolean {
    return this.files.has(file);
  }

  /** The reservations in `own` do not count. */
  conflicts(file: FileId, { access, deny }: ShareModes, own: readonly Reservation[] = []): boolean {
    const counts = this.files.get(file);
    if (!counts) return false;
    for (const { modes } of own) counts.add(modes, -1);
    const accessed = (counts.readers > 0 ? SHARE.read : 0) | (counts.writers > 0 ? SHARE.write : 0);
    const denied = (counts.readDeniers > 0 ? SHARE.read : 0) | (counts.writeDeniers > 0 ? SHARE.write : 0);
    for (const { modes } of own) counts.add(modes, 1);
    return ((access & denied) | (deny & accessed)) !== 0;
  }

  /** It does not check for conflicts. */
  reserve(file: FileId, modes: ShareModes): Reservation {
    const counts = this.files.get(file) ?? new Counts();
    this.files.set(file, counts);
    counts.add(modes, 1);
    return { file, modes };
  }

  release({ file, modes }: Reservation): void {
    const counts = this.files.get(file);
    counts?.add(modes, -1);
    if (counts?.all === 0) this.files.delete(file);
  }
}

export function unionOf(parts: readonly ShareModes[]): ShareModes {
  return parts.reduce((a, b) => ({ access: a.access | b.access, deny: a.deny | b.deny }), { access: 0, deny: 0 });
}

export function isWithin(part: ShareModes, whole: ShareModes): boolean {
  return (part.access & ~whole.access) === 0 && (part.deny & ~whole.deny) === 0;
}

/** What an open means to the holder of a delegation: to deny reading disturbs a reader as much as to write does. */
export function effectOf({ access, deny }: ShareModes): 'read' | 'write' {
  return access & SHARE.write || deny & SHARE.read ? 'write' : 'read';
}
