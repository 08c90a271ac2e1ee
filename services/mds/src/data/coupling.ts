import type { FileId, SlotId } from '@weft/cluster';
import type { OrderDraft, Report } from '@weft/proto';
import { allDone, minOf } from '@weft/runtime';
import { withWrites } from '../namespace/inode.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { cuts, type Inode, inodes } from '../store/schema.ts';
import { CoupledFile, type Grants, type Holder, MDS_HOLDER } from './coupled-file.ts';
import type { DataServerLink } from './data-server-link.ts';
import type { DataServers } from './data-servers.ts';

/** The bytes that have been reported as written, and the change attribute if nothing else has touched the file. */
interface Tally {
  bytes: bigint;
  change: bigint | undefined;
}

/**
 * Knows which data server may be doing what to which file. That is what lets the metadata server fence a client,
 * and report a size and times that are true.
 *
 * A file is marked dirty, durably, before its first write grant, and clean when the last has been revoked and its
 * report taken in. A dirty file that is not tracked here was written under an earlier metadata server or a lost link.
 */
export class Coupling {
  private readonly files = new Map<FileId, CoupledFile>();
  private readonly tallies = new Map<FileId, Tally>();
  private readonly usedByMds = new Set<FileId>();

  constructor(
    private readonly store: MetadataStore,
    private readonly servers: DataServers,
  ) {
    servers.on('lapse', (link) => this.forget(link));
  }

  /** For a file that was just created with its dirty mark, to save its first write a journal entry. */
  awaitWrites(id: FileId): void {
    const file = new CoupledFile([]);
    file.awaitsWrites = true;
    this.files.set(id, file);
  }

  /** Whether nothing has been granted, revoked or ordered for such a file yet. */
  awaitsFirstWrite(id: FileId): boolean {
    const file = this.files.get(id);
    return file?.awaitsWrites === true && file.servers.size === 0 && file.uninspected.size === 0;
  }

  /** Notes a grant that is about to be sent. A write grant must wait until the store is durable. */
  record(id: FileId, link: DataServerLink, holder: Holder, canWrite: boolean): void {
    this.track(id).grantsOn(link).add(holder, canWrite);
    if (holder === MDS_HOLDER) this.usedByMds.add(id);
    if (canWrite) this.setDirty(id, true);
  }

  /**
   * Brings the inode up to date with every write that was acknowledged before this call. Undefined when it already is.
   * Rejects with DELAY when a server that may have such writes is away.
   */
  refresh(id: FileId): Promise<void> | undefined {
    const inode = this.store.get(inodes, id);
    if (!inode?.isDirty) return undefined;
    const file = this.track(id);
    const writers = [...file.servers].filter(([, grants]) => grants.mayHaveWrites).map(([link]) => link);
    if (writers.length === 0 && file.uninspected.size === 0) return undefined;

    const ask = async (): Promise<void> => {
      const toInspect = this.servers.leadersOf([...file.uninspected]);
      const inspected = (link: DataServerLink): void => {
        for (const slot of link.slots) file.uninspected.delete(slot);
      };
      const inspect = { firstSlot: inode.firstSlot };
      await allDone([
        ...toInspect.map((link) => this.order(id, link, { inspect }, () => inspected(link))),
        ...writers.map((link) => this.order(id, link, {})),
      ]);
    };
    file.refreshes++;
    return ask().finally(() => {
      file.refreshes--;
      this.tidy(id, file);
    });
  }

  /**
   * Resolves when no data server honours the holders' grants, and their writes are in the inode or left to an
   * inspection. Undefined when they have none. It never rejects: a server that does not answer loses its lease.
   */
  revoke(id: FileId, holders: readonly Holder[] | 'all'): Promise<unknown> | undefined {
    const file = this.files.get(id);
    if (!file) return undefined;
    file.awaitsWrites = false;
    const revocations: Promise<void>[] = [];
    for (const [link, grants] of file.servers) {
      // A revocation that is under way may be of these holders too.
      const isConcerned =
        holders === 'all' || grants.revocations > 0 || holders.some((each) => grants.holders.has(each));
      if (isConcerned) revocations.push(this.revokeOn(id, file, link, grants, holders));
    }
    this.tidy(id, file);
    return revocations.length === 0 ? undefined : Promise.all(revocations);
  }

  /** Runs `write`, and brings the inode up to date. `before` is the inode as it was, if that write is all that has changed it. */
  async accountFor<T extends { count: number }>(
    id: FileId,
    write: () => Promise<T>,
  ): Promise<{ result: T; before: Inode | undefined }> {
    const before = this.tallies.has(id) ? undefined : this.store.get(inodes, id);
    const tally = { bytes: 0n, change: before?.change };
    if (before) this.tallies.set(id, tally);
    try {
      const result = await write();
      await this.refresh(id);
      const isAlone = tally.bytes === BigInt(result.count) && tally.change === this.store.get(inodes, id)?.change;
      return { result, before: isAlone ? before : undefined };
    } finally {
      if (before) this.tallies.delete(id);
    }
  }

  /** Like `revoke`, for every file. */
  fence(holder: Holder): Promise<unknown> {
    const isConcerned = (grants: Grants): boolean => grants.revocations > 0 || grants.holders.has(holder);
    const files = [...this.files].filter(([, file]) => [...file.servers.values()].some(isConcerned));
    return Promise.all(files.map(([id]) => this.revoke(id, [holder])));
  }

  revokeEverything(): void {
    for (const [id, file] of [...this.files]) if (file.servers.size > 0) void this.revoke(id, 'all');
  }

  /** The metadata server's own grants belong to no open file, so they are dropped every few seconds. */
  revokeOwnGrants(): void {
    for (const id of this.usedByMds) void this.revoke(id, [MDS_HOLDER]);
    this.usedByMds.clear();
  }

  private revokeOn(
    id: FileId,
    file: CoupledFile,
    link: DataServerLink,
    grants: Grants,
    holders: readonly Holder[] | 'all',
  ): Promise<void> {
    if (holders === 'all') grants.holders.clear();
    else for (const holder of holders) grants.holders.delete(holder);
    grants.revocations++;
    const order = holders === 'all' ? { revokeAll: true } : { revokeHolders: holders.map(String) };
    const confirm = (): void => {
      grants.confirmRevocation();
      if (grants.isEmpty) file.servers.delete(link);
      this.tidy(id, file);
    };
    return this.order(id, link, order, confirm).catch(() => link.lapsed);
  }

  private order(id: FileId, link: DataServerLink, order: OrderDraft, afterwards?: () => void): Promise<void> {
    return link.order({ fileId: String(id), ...order }, (report) => {
      this.absorb(id, report, order.inspect !== undefined);
      afterwards?.();
    });
  }

  private absorb(id: FileId, report: Report, mayBeKnown: boolean): void {
    // An inspection can see bytes that a truncation has dropped and that its cut has not reached yet.
    const reported = BigInt(report.end);
    const end = reported > 0n ? minOf(reported, this.store.get(cuts, id)?.keep ?? reported) : reported;
    const inode = end > 0n ? this.store.get(inodes, id) : undefined;
    if (!inode) return;
    const writes = {
      end,
      writtenAtNs: BigInt(report.writtenAtNs),
      bytes: BigInt(report.bytes),
      growth: BigInt(report.growth),
      mayBeKnown,
    };
    const written = withWrites(inode, writes);
    const tally = this.tallies.get(id);
    if (tally) {
      tally.bytes += writes.bytes;
      tally.change = tally.change === inode.change && !mayBeKnown ? written.change : undefined;
    }
    this.store.transact((transaction) => {
      transaction.event = { kind: 'written', file: id };
      transaction.put(inodes, id, written);
    });
  }

  private forget(link: DataServerLink): void {
    for (const [id, file] of this.files) {
      const grants = file.servers.get(link);
      if (!grants) continue;
      if (grants.mayHaveWrites) for (const slot of link.slots) file.uninspected.add(slot);
      file.servers.delete(link);
      this.tidy(id, file);
    }
  }

  private track(id: FileId): CoupledFile {
    const known = this.files.get(id);
    if (known) return known;
    const slots = this.store.get(inodes, id)?.isDirty ? this.servers.striping.geometry.slots : 0;
    const file = new CoupledFile(Array.from({ length: slots }, (_, slot) => slot as SlotId));
    this.files.set(id, file);
    return file;
  }

  private tidy(id: FileId, file: CoupledFile): void {
    if (!file.isUnused || this.files.get(id) !== file) return;
    this.files.delete(id);
    if (file.uninspected.size === 0) this.setDirty(id, false);
  }

  private setDirty(id: FileId, isDirty: boolean): void {
    const inode = this.store.get(inodes, id);
    if (inode && inode.isDirty !== isDirty)
      this.store.transact((transaction) => transaction.put(inodes, id, { ...inode, isDirty }));
  }
}
