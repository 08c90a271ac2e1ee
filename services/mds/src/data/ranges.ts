import { type AdvisedRange, type FileId, MAX_FILE_BYTES, type SlotId } from '@weft/cluster';
import { hasStatus, NfsError } from '@weft/nfs';
import { allDone, ignore, maxOf, minOf, wallClockNs } from '@weft/runtime';
import { loadInode, modified, resized } from '../namespace/inode.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { clones, cuts, inodes } from '../store/schema.ts';
import type { DataServerLink } from './data-server-link.ts';
import type { DataServers } from './data-servers.ts';
import type { Relay } from './relay.ts';

/** Has the data servers find, punch, reserve and measure ranges of a file. Each sees to its own slots. */
export class Ranges {
  constructor(
    private readonly store: MetadataStore,
    private readonly servers: DataServers,
    private readonly relay: Relay,
  ) {}

  /** The first offset from `start` up to `end` that is data, or a hole. `end` when there is none. */
  async seek(file: FileId, what: 'data' | 'hole', start: bigint, end: bigint): Promise<bigint> {
    if (!this.servers.striping.canStore(start)) return what === 'hole' ? start : end;
    const seekUpTo = async (upTo: bigint): Promise<bigint> => {
      const asking = this.leadersOf(file, start, upTo).map((link) =>
        this.relay.ask(link, 'SEEK', { attachment: link.id, file, start, end: upTo, what }),
      );
      return (await allDone(asking)).reduce<bigint>((first, found) => minOf(first, found ?? upTo), upTo);
    };
    // The answer is often near, and then takes one server.
    const unitEnd = minOf(end, start + BigInt(this.servers.striping.locate(0 as SlotId, start).room));
    const near = await seekUpTo(unitEnd);
    return near < unitEnd || unitEnd === end ? near : seekUpTo(end);
  }

  async allocate(file: FileId, start: bigint, end: bigint): Promise<void> {
    if (end > MAX_FILE_BYTES) throw new NfsError('FBIG');
    // Otherwise the servers that have room would fill up, for a request that must fail.
    if (end - start - loadInode(this.store, file).usedBytes > this.servers.space.freeBytes) throw new NfsError('NOSPC');
    await this.edit(file, 'allocate', start, end);
    this.noteChange(file, end);
  }

  /** `end` may be past the end of the file. */
  punch(file: FileId, start: bigint, end: bigint): Promise<void> {
    return this.edit(file, 'punch', start, minOf(end, MAX_FILE_BYTES));
  }

  /** A hint is not worth waiting for a server, or failing. */
  async advise(file: FileId, { advice, start, end }: AdvisedRange): Promise<void> {
    const asking = this.servers.attached.map((link) =>
      this.relay.ask(link, 'ADVISE', { attachment: link.id, file, start, end, advice }).catch(ignore),
    );
    await Promise.all(asking);
  }

  /**
   * Asks the disks how much space the file takes, and puts that in its inode. Resolves to the part that it shares with
   * other files. While a server is away, the estimate stays.
   */
  async measure(file: FileId, findsShared: boolean): Promise<bigint> {
    const { store, servers } = this;
    const { firstSlot, size, change } = loadInode(store, file);
    const spanned = servers.striping.slotsBetween(firstSlot, 0n, size);
    const isSettled = !store.get(cuts, file) && !store.get(clones, file);
    const measureAt = (link: DataServerLink) => {
      const slots = spanned.filter((slot) => link.slots.includes(slot));
      return this.relay.ask(link, 'MEASURE', { attachment: link.id, file, slots, findsShared });
    };
    try {
      const parts = await allDone(servers.leadersOf(spanned).map(measureAt));
      const total = (name: keyof (typeof parts)[number]): bigint => parts.reduce((sum, part) => sum + part[name], 0n);
      const inode = store.get(inodes, file);
      if (inode?.isUsedInDoubt && isSettled) {
        const isCurrent = inode.change === change;
        // Writes that have yet to be reported will add their own growth.
        const storedBytes =
          isCurrent && !inode.isDirty ? maxOf(inode.storedBytes, minOf(size, total('storedBytes'))) : inode.storedBytes;
        const measured = { usedBytes: total('usedBytes'), storedBytes, isUsedInDoubt: !isCurrent };
        store.transact((transaction) => transaction.put(inodes, file, { ...inode, ...measured }));
      }
      return total('sharedBytes');
    } catch (error) {
      if (!hasStatus(error, 'DELAY', 'IO')) throw error;
      return 0n;
    }
  }

  /** For a change of content that no data server reports as a write. The file is made at least `end` bytes long. */
  noteChange(file: FileId, end = 0n): void {
    const inode = this.store.get(inodes, file);
    if (!inode) return;
    this.store.transact((transaction) => {
      transaction.event = { kind: 'written', file };
      const changed = resized(modified(inode, wallClockNs()), maxOf(inode.size, end));
      transaction.put(inodes, file, { ...changed, isUsedInDoubt: true });
    });
  }

  private async edit(file: FileId, kind: 'allocate' | 'punch', start: bigint, end: bigint): Promise<void> {
    const { firstSlot } = loadInode(this.store, file);
    const links = this.leadersOf(file, start, end);
    const edits = links.map((link) => this.relay.ask(link, 'EDIT', { attachment: link.id, file, start, end, kind }));
    // One that fails may have been made in part.
    const editing = allDone(edits).finally(() => this.noteChange(file));
    this.relay.track(file, links, editing);
    await editing;
    // It was empty, and has been moved meanwhile: other servers may have had a part in this.
    if (loadInode(this.store, file).firstSlot !== firstSlot) throw new NfsError('DELAY');
  }

  private leadersOf(file: FileId, start: bigint, end: bigint): DataServerLink[] {
    const { servers } = this;
    return servers.leadersOf(servers.striping.slotsBetween(loadInode(this.store, file).firstSlot, start, end));
  }
}
