import { randomBytes } from 'node:crypto';
import { type ComponentEdit, type FileId, followers, holders, type SlotId } from '@weft/cluster';
import { hasStatus, NfsError } from '@weft/nfs';
import { NoReply } from '@weft/rpc';
import { allDone, failpoint, ignore, sleep } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Attachment } from '../attachment.ts';
import type { Place, Write } from '../store/component-store.ts';
import { type Extent, wholeComponent } from './component-locks.ts';
import type { CopyParts } from './parts.ts';

/** Long enough for control to notice a lost follower and to take it out of the map. */
const FOLLOWER_PATIENCE_MS = 7000;
const RETRY_MS = 50;

type Forwarded = (name: string, epoch: number) => Promise<unknown>;
/** Makes a change on this server, and calls `forward` to have it made on the followers. */
type Local<T> = (forward: (there: Forwarded) => void) => Promise<T>;

/**
 * Makes each change on every copy that follows this server. A change is done when all of them have it. One that cannot
 * be reached is waited for until the map goes on without it, so a copy that is in the map has missed nothing.
 */
export class Replicator {
  /** It changes whenever a write that was acknowledged as unstable may be missing from a copy, or from this server. */
  verifier: Bytes = newVerifier();

  constructor(private readonly parts: CopyParts) {
    parts.peers.on('connect', (name, hasRestarted) => {
      parts.agreement.doubtServer(name);
      if (hasRestarted && this.isCopiedBy(name)) this.changeVerifier();
    });
  }

  changeVerifier(): void {
    this.verifier = newVerifier();
  }

  /**
   * Returns the count, which may be short. Followers get the bytes once they are here, while they are being flushed,
   * so a follower never has bytes that this server refused.
   */
  write(attachment: Attachment, file: FileId, place: Place, write: Write): Promise<number> {
    const { store, peers, holdings } = this.parts;
    const { slot, position } = place;
    const { data, isStable, onStart } = write;
    return this.change(attachment, { file, slot, start: position, end: position + data.length }, (forward) =>
      store.write(file, place, {
        data,
        isStable,
        isForwarded: followers(holdings.placement(slot)).length > 0,
        onStart,
        onWritten(count, growth) {
          write.onWritten?.(count, growth);
          forward((name, epoch) => {
            const copy = { epoch, slot, file, position, isStable, cause: 'client' } as const;
            return peers.call(name, 'COPY_WRITE', { ...copy, data: data.subarray(0, count) });
          });
        },
      }),
    );
  }

  shorten(attachment: Attachment, file: FileId, slot: SlotId, length: number): Promise<void> {
    const { store, peers } = this.parts;
    return this.change(attachment, wholeComponent(file, slot), (forward) => {
      forward((name, epoch) => peers.call(name, 'COPY_SHORTEN', { epoch, slot, file, length }));
      return store.shorten(file, slot, length);
    });
  }

  /** It is durable on every copy when this resolves. `onEdited` is told by how much the component has grown. */
  async edit(
    attachment: Attachment,
    file: FileId,
    slot: SlotId,
    edit: ComponentEdit,
    onEdited: (growth: number) => void = ignore,
  ): Promise<void> {
    const { store, peers, holdings, agreement } = this.parts;
    const following = (): string[] => followers(holdings.placement(slot));
    const extent = { file, slot, start: edit.position, end: edit.position + edit.length };
    if (edit.kind === 'clone') await this.requireEqualReplicas(slot);
    await this.change(attachment, extent, async (forward) => {
      if (!attachment.isLeased) throw new NfsError('PNFS_NO_LAYOUT');
      const growth = await store.edit(file, slot, edit).catch((error) => {
        // A refusal has changed nothing, but the disk may have failed half-way.
        if (!(error instanceof NfsError)) for (const name of following()) agreement.doubt(slot, name);
        throw error;
      });
      onEdited(growth);
      // A copy that is being filled may not have the source yet.
      if (edit.kind === 'clone') for (const name of following()) agreement.compareAgain(slot, name, file);
      forward((name, epoch) => peers.call(name, 'COPY_EDIT', { epoch, slot, file, edit }));
    });
  }

  /** For bytes that this server's disk cannot read. Rejects with `damage` unless a replica can. */
  async readElsewhere(file: FileId, { slot, position }: Place, into: Buffer, damage: unknown): Promise<void> {
    const { peers, holdings } = this.parts;
    for (const name of holdings.placement(slot).replicas) {
      const chunk = { epoch: holdings.map.epoch, slot, file, position, count: into.length };
      const data = await peers.call(name, 'COPY_READ', chunk).catch(ignore);
      if (data !== undefined) return void into.write(data, 'latin1');
    }
    throw damage;
  }

  /** COMMIT names no slot, so it goes to every server that follows this one in any. */
  async commit(attachment: Attachment, file: FileId): Promise<void> {
    const { store, peers, holdings } = this.parts;
    const everyFollower = (): string[] => [...attachment.slots].flatMap((slot) => followers(holdings.placement(slot)));
    const commits = [...new Set(everyFollower())].map((name) =>
      this.insist(attachment, name, everyFollower, () => peers.call(name, 'COPY_COMMIT', { file })),
    );
    await allDone([store.commit(file), ...commits]);
  }

  /** Only such a server can have lost a write that this one took. A copy that is away counts, since it will come back. */
  private isCopiedBy(name: string): boolean {
    const { map, name: self } = this.parts.holdings;
    return map.placements.some((placement) => placement.primary === self && holders(placement).includes(name));
  }

  /** Each follower clones from its own copy of the source. */
  private async requireEqualReplicas(slot: SlotId): Promise<void> {
    const { holdings, agreement } = this.parts;
    const deadline = performance.now() + FOLLOWER_PATIENCE_MS;
    while (!holdings.placement(slot).replicas.every((name) => agreement.holds(slot, name))) {
      if (performance.now() > deadline) throw new NfsError('DELAY');
      await sleep(RETRY_MS);
    }
  }

  private change<T>(attachment: Attachment, extent: Extent, here: Local<T>): Promise<T> {
    return this.parts.locks.run(extent, () => {
      const placement = this.parts.holdings.map.placements[extent.slot];
      if (attachment.hasEnded || !placement) return Promise.reject(new NfsError('PNFS_NO_LAYOUT'));
      const isOnlyCopy = placement.replicas.length + placement.pending.length === 0;
      return isOnlyCopy ? here(ignore) : this.changeEverywhere(attachment, extent, here);
    });
  }

  private async changeEverywhere<T>(attachment: Attachment, { file, slot }: Extent, here: Local<T>): Promise<T> {
    const { holdings, intents, agreement } = this.parts;
    const required = (): string[] => followers(holdings.placement(slot));
    const forwardTo = (name: string, there: Forwarded): Promise<void> =>
      this.insist(attachment, name, required, () => there(name, holdings.map.epoch)).catch((error) => {
        if (hasStatus(error, 'PNFS_NO_LAYOUT')) agreement.doubt(slot, name);
        else agreement.fail(slot, name, holdings.map.epoch);
        throw error;
      });

    await intents.note(file);
    let forwarding: Promise<unknown> | undefined;
    const local = here((there) => {
      forwarding = allDone(required().map((name) => forwardTo(name, there)));
      forwarding.catch(ignore);
    });
    // The lock, and the caller's buffer, are held until the followers are done, also after a failure here.
    return local.finally(() => forwarding);
  }

  /** Repeats `call` until the follower has done it or is no longer `required`, as one with a failing disk soon is. */
  private async insist(
    attachment: Attachment,
    name: string,
    required: () => string[],
    call: () => Promise<unknown>,
  ): Promise<void> {
    const deadline = performance.now() + FOLLOWER_PATIENCE_MS;
    while (!attachment.hasEnded && performance.now() < deadline) {
      if (!required().includes(name)) return;
      try {
        failpoint('ds.forward.before');
        await call();
        failpoint('ds.forward.after');
        return;
      } catch (error) {
        if (!(error instanceof NoReply) && !hasStatus(error, 'DELAY', 'IO')) throw error;
        await sleep(RETRY_MS);
      }
    }
    throw new NfsError('PNFS_NO_LAYOUT');
  }
}

function newVerifier(): Bytes {
  return randomBytes(8).toString('latin1');
}
