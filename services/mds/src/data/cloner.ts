import type { FileId } from '@weft/cluster';
import { allDone, failpoint, ignore } from '@weft/runtime';
import { wholeBlocks } from '../namespace/inode.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { type Clone, clones, inodes } from '../store/schema.ts';
import type { Transaction } from '../store/transaction.ts';
import type { Coupling } from './coupling.ts';
import type { DataServers } from './data-servers.ts';

/**
 * Takes clones to the data servers. Each is in the journal until every server has done its part, and until then neither
 * of its files gets a grant, a cut or a new size. So it can be made again after any crash, and nobody sees half of it.
 */
export class Cloner {
  /** For the source and the target of each unfinished clone, the target. No file is in two. */
  private readonly targets = new Map<FileId, FileId>();
  private readonly running = new Map<FileId, Promise<void>>();

  constructor(
    private readonly store: MetadataStore,
    private readonly servers: DataServers,
    private readonly coupling: Coupling,
  ) {
    for (const [file, { source }] of store.list(clones, 0 as FileId, Number.MAX_SAFE_INTEGER))
      this.targets.set(file, file).set(source, file);
    servers.on('attach', () => {
      for (const file of this.targets.keys()) this.finish(file)?.catch(ignore);
    });
  }

  record(transaction: Transaction, file: FileId, clone: Clone): void {
    transaction.put(clones, file, clone);
    this.targets.set(file, file).set(clone.source, file);
  }

  /** Carries out the clone that the file is part of. Undefined when there is none. Rejects with DELAY when it cannot now. */
  finish(file: FileId): Promise<void> | undefined {
    const target = this.targets.get(file);
    if (target === undefined) return undefined;
    const work = this.running.get(target) ?? this.clone(target).finally(() => this.running.delete(target));
    this.running.set(target, work);
    return work;
  }

  private async clone(file: FileId): Promise<void> {
    const { store, servers, coupling } = this;
    await store.durable();
    const clone = store.get(clones, file);
    // Removing the target is the way out of a clone that a full disk holds up.
    if (clone && store.get(inodes, file)) {
      const { firstSlot, offset, source, sourceFirstSlot, sourceOffset } = clone;
      // Past its end the source is a hole, which clears the rest of the last block (RFC 7862 §15.13.3).
      const length = wholeBlocks(clone.length);
      const order = {
        ...{ firstSlot, offset: String(offset), length: String(length) },
        ...{ sourceFileId: String(source), sourceFirstSlot, sourceOffset: String(sourceOffset) },
      };
      await Promise.all([coupling.revoke(file, 'all'), coupling.revoke(source, 'all')]);
      const links = servers.leadersOf(servers.striping.slotsBetween(firstSlot, offset, offset + length));
      failpoint('mds.clone.before');
      await allDone(links.map((link) => link.order({ fileId: String(file), clone: order })));
      failpoint('mds.clone.after');
    }
    store.transact((transaction) => transaction.delete(clones, file));
    // Were the files changed before this is durable, a crash would have the clone made again over that.
    await store.durable();
    this.targets.delete(file);
    if (clone) this.targets.delete(clone.source);
  }
}
