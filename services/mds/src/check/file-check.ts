import type { CopyFault, FileId, SlotId, Striping } from '@weft/cluster';
import { hasStatus } from '@weft/nfs';
import type { CheckRequest } from '@weft/proto';
import { maxOf } from '@weft/runtime';
import type { Cutter } from '../data/cutter.ts';
import { withWrites } from '../namespace/inode.ts';
import { addCut } from '../namespace/links.ts';
import { adopt } from '../namespace/lost-and-found.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { clones, cuts, type Inode, inodes } from '../store/schema.ts';
import { extentOf, type Found, type Sighted, startOf } from './census.ts';
import type { CopyReader } from './copy-reader.ts';
import type { Finding } from './finding.ts';

const COPY_FAULTS: Record<CopyFault, string> = {
  short: 'a copy lacks bytes that another has',
  unreadable: 'the disk cannot read a copy',
  differs: 'a copy has wrong bytes',
  disputed: 'its copies differ, and nothing shows which is right; choose with --prefer',
};

export interface CheckParts {
  readonly store: MetadataStore;
  readonly cutter: Cutter;
  readonly striping: Striping;
  readonly reader: CopyReader;
  readonly request: CheckRequest;
}

/**
 * The check of one file. The census is old by the time that it gets here, so it only says where to look: every
 * finding rests on a fresh look, and on the inode having been the same before and after.
 */
export class FileCheck {
  readonly findings: Finding[] = [];
  readBytes = 0;

  constructor(
    private readonly parts: CheckParts,
    private readonly file: FileId,
    private readonly sighted: readonly Sighted[],
  ) {}

  async run(): Promise<void> {
    const { store } = this.parts;
    const inode = store.get(inodes, this.file);
    // A truncation, a removal or a clone is under way.
    if (store.get(cuts, this.file) || store.get(clones, this.file)) return;
    if (inode) await this.checkKnown(inode);
    else await this.checkStray();
  }

  private async checkKnown(inode: Inode): Promise<void> {
    const { striping, reader, request, store } = this.parts;
    const { firstSlot, size } = inode;
    const spanned = striping.slotsBetween(firstSlot, 0n, size);
    const lost = spanned.filter((slot) => reader.unavailable.has(slot));
    if (lost.length > 0) {
      const servers = lost.flatMap((slot) => reader.currentCopiesOf(slot));
      this.note('unavailable', 'part of it has no current copy that is up', servers, false);
    }

    const seen = extentOf(striping, firstSlot, this.sighted);
    const looksShort = lost.length === 0 && seen.storedBytes < inode.storedBytes;
    if (request.quick && !looksShort && seen.end <= size && this.areCopiesEquallyLong()) return;
    const found = await this.compare(looksShort ? spanned : [], (slot) =>
      striping.componentLength(firstSlot, slot, size),
    );
    const after = store.get(inodes, this.file);
    if (after?.change !== inode.change || store.get(cuts, this.file)) return;

    const { storedBytes } = extentOf(striping, firstSlot, found);
    if (looksShort && storedBytes < inode.storedBytes)
      this.note('missing', `${inode.storedBytes - storedBytes} bytes are on no copy, and read as zeros`, [], false);
    const tooLong = found.filter(({ slot, length }) => length > striping.componentLength(firstSlot, slot, size));
    // A file that is open for writing can be longer than its inode says.
    if (tooLong.length === 0 || after.isDirty || this.findings.some(({ problem }) => problem === 'unreadable')) return;
    const isDenied = ({ slot }: Found): boolean => found.some((each) => each.slot === slot && !tooLong.includes(each));
    if (tooLong.every(isDenied)) await this.dropExcess(after, tooLong);
    else this.reveal(after, tooLong);
  }

  /** They may be the only copy of writes that a restore did not see, since their server was away. */
  private reveal(inode: Inode, tooLong: readonly Found[]): void {
    const { store, striping, request } = this.parts;
    const { end, storedBytes: bytes } = extentOf(striping, inode.firstSlot, tooLong);
    const writes = { end, writtenAtNs: this.modifiedAtNs(), bytes, growth: 0n, mayBeKnown: true };
    if (request.repair) store.transact((transaction) => transaction.put(inodes, this.file, withWrites(inode, writes)));
    const servers = tooLong.map(({ server }) => server);
    this.note('hidden', `its size is ${inode.size}, and every copy has data up to ${end}`, servers, request.repair);
  }

  private async dropExcess({ firstSlot, size }: Inode, tooLong: readonly Found[]): Promise<void> {
    const { store, cutter, striping, request, reader } = this.parts;
    // A cut reaches every slot, also one that could not be looked at.
    const repairs = request.repair && reader.unavailable.size === 0;
    if (repairs) {
      const upTo = extentOf(striping, firstSlot, tooLong).end;
      store.transact((transaction) => addCut(transaction, this.file, { firstSlot, keep: size, upTo }));
      await cutter.finish(this.file);
    }
    const servers = tooLong.map(({ server }) => server);
    this.note('excess', 'a copy has bytes past the end of the file', servers, repairs);
  }

  /** Data without an inode is never deleted. It may be all that is left of a file that a restore did not know. */
  private async checkStray(): Promise<void> {
    const { store, striping, request } = this.parts;
    const found = (await this.compare([], () => Number.MAX_SAFE_INTEGER)).filter(({ length }) => length > 0);
    if (found.length === 0 || store.get(inodes, this.file) || store.get(cuts, this.file)) return;
    const start = startOf(striping, this.file, this.sighted);
    const extent = extentOf(striping, start.firstSlot, found);
    // The file's mark may be in a slot that cannot be looked at.
    const repairs = request.repair && this.parts.reader.unavailable.size === 0;
    if (repairs) {
      const modifiedAtNs = this.modifiedAtNs();
      store.transact((transaction) => adopt(transaction, this.file, { ...start, ...extent, modifiedAtNs }));
    }
    const servers = found.map(({ server }) => server);
    this.note('stray', `${extent.storedBytes} bytes belong to no file`, servers, repairs);
  }

  /** Has the copies read in every slot where something was sighted, and in `moreSlots`. */
  private async compare(moreSlots: readonly SlotId[], limitOf: (slot: SlotId) => number): Promise<Found[]> {
    const { reader, request } = this.parts;
    const found: Found[] = [];
    for (const slot of new Set([...this.sighted.map((each) => each.slot), ...moreSlots])) {
      const args = { slot, file: this.file, limit: limitOf(slot), mends: request.repair, preferred: request.prefer };
      const { copies, isMended } = await reader
        .check(args)
        .catch((error) =>
          hasStatus(error, 'NOSPC') ? reader.check({ ...args, mends: false }) : Promise.reject(error),
        );
      for (const { name, length, fault } of copies) {
        found.push({ slot, server: name, length });
        this.readBytes += Math.min(length, args.limit);
        if (fault) this.note(fault, COPY_FAULTS[fault], [name], isMended);
      }
    }
    return found;
  }

  private modifiedAtNs(): bigint {
    return this.sighted.reduce((latest, each) => maxOf(latest, each.modifiedAtNs), 0n);
  }

  private areCopiesEquallyLong(): boolean {
    return this.sighted.every(({ slot, length }) => {
      const alike = this.sighted.filter((other) => other.slot === slot && other.length === length);
      return alike.length >= this.parts.reader.currentCopiesOf(slot).length;
    });
  }

  /** A file gets one finding for each kind of problem, however many slots have it. */
  private note(problem: Finding['problem'], detail: string, servers: readonly string[], isRepaired: boolean): void {
    const index = this.findings.findIndex((finding) => finding.problem === problem);
    const [earlier] = index < 0 ? [] : this.findings.splice(index, 1);
    this.findings.push({
      file: this.file,
      problem,
      detail,
      servers: [...new Set([...(earlier?.servers ?? []), ...servers])].sort(),
      isRepaired: isRepaired && earlier?.isRepaired !== false,
    });
  }
}
