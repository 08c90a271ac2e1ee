import type { FileId } from '@weft/cluster';
import { hasStatus } from '@weft/nfs';
import type { User } from '@weft/rpc';
import { type Eventually, KeyedMutex, wallClockNs } from '@weft/runtime';
import { type AttributeChanges, changesPermissions, withChanges } from '../namespace/attribute-changes.ts';
import { loadInode, touched } from '../namespace/inode.ts';
import { addCut } from '../namespace/links.ts';
import { modeAfterWrite } from '../namespace/permissions.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { type Inode, inodes } from '../store/schema.ts';
import type { Cloner } from './cloner.ts';
import type { Coupling } from './coupling.ts';
import type { Cutter } from './cutter.ts';
import type { Relay } from './relay.ts';

type Inspect = (before: Inode, after: Inode) => void;

/** Sets attributes, in the right order with respect to the I/O that data servers are doing. */
export class AttributeSetter {
  private readonly resizes = new KeyedMutex<FileId>();
  /** How many changes of each file have been accepted and not yet made. */
  private readonly underWay = new Map<FileId, number>();

  constructor(
    private readonly store: MetadataStore,
    private readonly coupling: Coupling,
    private readonly cloner: Cloner,
    private readonly cutter: Cutter,
    private readonly relay: Relay,
  ) {}

  isBusy(file: FileId): boolean {
    return this.resizes.busy(file) !== undefined || this.underWay.has(file);
  }

  /** What a grant has to wait for, if anything: there is no I/O on a file while its size is being set. */
  obstacle(file: FileId): Promise<void> | undefined {
    return this.resizes.busy(file) ?? this.cloner.finish(file) ?? this.cutter.finish(file);
  }

  /** Runs `task` while the files have no grant and get none, and their inodes show every write. */
  async withoutIo(files: readonly FileId[], task: () => Eventually<void>): Promise<void> {
    const [file, ...rest] = [...new Set(files)].sort((a, b) => a - b);
    if (file === undefined) return task();
    return this.resizes.run(file, async () => {
      await this.cloner.finish(file);
      await this.coupling.revoke(file, 'all');
      await this.coupling.refresh(file);
      await this.withoutIo(rest, task);
    });
  }

  /** Throws what `set` would. A request that will be refused must disturb neither the file's I/O nor its delegations. */
  check(user: User, file: FileId, changes: AttributeChanges): void {
    withChanges(user, loadInode(this.store, file), changes, wallClockNs());
  }

  /** `inspect` sees the inode just before and after the change, and can refuse it by throwing. */
  async set(user: User, file: FileId, changes: AttributeChanges, inspect?: Inspect): Promise<void> {
    const apply = (): void => this.apply(user, file, changes, inspect);
    this.check(user, file, changes);
    this.underWay.set(file, (this.underWay.get(file) ?? 0) + 1);
    try {
      // These were checked against the old mode, and must not land under set-ID bits that come after them.
      if (changesPermissions(changes)) await this.relay.settled(file);
      if (changes.size !== undefined) return await this.resize(file, apply);
      // A write that was reported later would replace the time that is set here.
      if (changes.modifyTime !== undefined) await this.coupling.refresh(file);
      apply();
      if (changesPermissions(changes)) await Promise.all([this.coupling.revoke(file, 'all'), this.relay.settled(file)]);
    } finally {
      const left = (this.underWay.get(file) ?? 1) - 1;
      if (left > 0) this.underWay.set(file, left);
      else this.underWay.delete(file);
    }
  }

  /**
   * Checks the right to write, clears set-ID bits if the change `hasEffect`, and starts it. The last check and the start
   * are one step, so whatever takes the right away later waits for the change.
   */
  async whenWritable<T>(
    user: User,
    file: FileId,
    check: () => void,
    start: () => Eventually<T>,
    hasEffect = true,
  ): Promise<T> {
    for (check(); hasEffect && this.prepareForWrite(user, file); check()) await this.store.durable();
    return start();
  }

  /** Clears the set-ID bits that a write by `user` clears. If there were any, the write must wait for the store. */
  prepareForWrite(user: User, file: FileId): boolean {
    const inode = loadInode(this.store, file);
    const mode = modeAfterWrite(user, inode);
    if (mode === inode.mode) return false;
    this.store.transact((transaction) => {
      transaction.event = { kind: 'attributesSet', file };
      transaction.put(inodes, file, { ...touched(inode, wallClockNs()), mode });
    });
    return true;
  }

  private async resize(file: FileId, apply: () => void): Promise<void> {
    await this.withoutIo([file], apply);
    // The truncation holds from here on. A server that is away does its part when it returns.
    await this.cutter.finish(file)?.catch((error) => {
      if (!hasStatus(error, 'DELAY')) throw error;
    });
  }

  private apply(user: User, file: FileId, changes: AttributeChanges, inspect: Inspect | undefined): void {
    this.store.transact((transaction) => {
      const before = loadInode(transaction, file);
      const after = withChanges(user, before, changes, wallClockNs());
      inspect?.(before, after);
      transaction.event = { kind: 'attributesSet', file };
      transaction.put(inodes, file, after);
      if (after.size < before.size)
        addCut(transaction, file, { firstSlot: before.firstSlot, keep: after.size, upTo: before.size });
    });
  }
}
