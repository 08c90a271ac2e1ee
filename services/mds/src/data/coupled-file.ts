import type { SlotId } from '@weft/cluster';
import type { DataServerLink } from './data-server-link.ts';

/** Who has a grant: a client ID, or `MDS_HOLDER`. */
export type Holder = bigint;
export const MDS_HOLDER: Holder = 0n;

/** What one data server has been allowed to do with one file. */
export class Grants {
  /** Each holder, and whether it may write. */
  readonly holders = new Map<Holder, boolean>();
  /** Revocations that were sent and are not confirmed. */
  revocations = 0;
  /** Whether the server can have writes that it has not reported. */
  mayHaveWrites = false;

  add(holder: Holder, canWrite: boolean): void {
    this.holders.set(holder, canWrite || this.holders.get(holder) === true);
    this.mayHaveWrites ||= canWrite;
  }

  /** The report that confirms a revocation has all the writes of those who lost their grants. */
  confirmRevocation(): void {
    if (--this.revocations === 0) this.mayHaveWrites = [...this.holders.values()].includes(true);
  }

  get isEmpty(): boolean {
    return this.holders.size === 0 && this.revocations === 0;
  }
}

/** What the metadata server knows about one file's I/O. While it exists, it accounts for the file's dirty mark. */
export class CoupledFile {
  readonly servers = new Map<DataServerLink, Grants>();
  /** The slots whose reports may have been lost, so that whoever leads them now must look at its disk. */
  readonly uninspected: Set<SlotId>;
  /** Refreshes under way. */
  refreshes = 0;
  /** The file was created dirty, for writes that have not begun. */
  awaitsWrites = false;

  constructor(uninspected: readonly SlotId[]) {
    this.uninspected = new Set(uninspected);
  }

  grantsOn(link: DataServerLink): Grants {
    const grants = this.servers.get(link) ?? new Grants();
    this.servers.set(link, grants);
    return grants;
  }

  get isUnused(): boolean {
    return this.servers.size === 0 && this.refreshes === 0 && !this.awaitsWrites;
  }
}
