import type { FileId } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import { wallClockNs } from '@weft/runtime';
import type { MetadataStore } from '../store/metadata-store.ts';
import { inodes, type Location, referrals } from '../store/schema.ts';
import { touched } from './inode.ts';
import type { Link } from './links.ts';
import type { Namespace } from './namespace.ts';
import { ADMINISTRATOR } from './permissions.ts';

/** They are all kept in memory, and listed in one message. */
export const MAX_REFERRALS = 4096;

/** The directories that send NFSv4 clients to other servers (RFC 8881 §11.5.6). */
export class Referrals {
  private readonly known: Map<FileId, readonly Location[]>;

  constructor(private readonly store: MetadataStore) {
    this.known = new Map(store.list(referrals, 0 as FileId, MAX_REFERRALS));
  }

  get all(): ReadonlyMap<FileId, readonly Location[]> {
    return this.known;
  }

  has(file: FileId): boolean {
    return this.known.has(file);
  }

  /** Makes the directory, unless the name is a referral already. Both changes are in one journal entry. */
  set(namespace: Namespace, link: Link, locations: readonly Location[]): void {
    const found = namespace.find(ADMINISTRATOR, link);
    if (found === undefined && this.known.size >= MAX_REFERRALS) throw new NfsError('NOSPC');
    if (found !== undefined && !this.has(found)) throw new NfsError('EXIST');
    this.store.together(() => {
      const file = found ?? namespace.create(ADMINISTRATOR, link, { kind: 'directory' }, { mode: 0o555 }).file;
      this.store.transact((transaction) => {
        transaction.put(referrals, file, locations);
        transaction.put(inodes, file, touched(namespace.inode(file), wallClockNs()));
      });
      this.known.set(file, locations);
    });
  }

  remove(namespace: Namespace, link: Link): void {
    const file = namespace.lookup(ADMINISTRATOR, link);
    if (!this.has(file)) throw new NfsError('INVAL');
    namespace.requireUnpinned(file);
    this.known.delete(file);
    this.store.together(() => {
      this.store.transact((transaction) => transaction.delete(referrals, file));
      namespace.remove(ADMINISTRATOR, link);
    });
  }
}
