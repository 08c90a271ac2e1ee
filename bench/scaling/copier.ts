import { randomUUID } from 'node:crypto';
import { ALL_ONES, type CallbackArgs, type WriteOutcome } from '@weft/nfs';
import { Mount, type OpenFile, op } from '@weft/nfs-client';
import { Condition } from '@weft/runtime';
import type { Server } from '../../test/support/network-cluster.ts';

const BLOCK_BYTES = 4096n;
const SAMPLE_STEP_BYTES = 2n ** 20n + BLOCK_BYTES;

/** A client of one cluster that has the servers do its work. Its files are of numbered blocks. */
export class Copier {
  private constructor(
    readonly mount: Mount,
    private readonly ends: Map<string, CallbackArgs<'CB_OFFLOAD'>['end']>,
    private readonly changes: Condition,
  ) {}

  static async mount(mds: Server): Promise<Copier> {
    const [ends, changes] = [new Map(), new Condition()];
    const callbacks = {
      CB_OFFLOAD({ stateid, end }: CallbackArgs<'CB_OFFLOAD'>) {
        ends.set(stateid.other, end);
        changes.changed();
      },
    };
    const credential = { uid: 1000, gid: 1000, groups: [] };
    return new Copier(
      await Mount.open(mds, { owner: randomUUID(), credential, minorVersion: 2, callbacks }),
      ends,
      changes,
    );
  }

  async create(name: string, bytes = 0n): Promise<OpenFile> {
    const file = await this.mount.openFile(name, { create: { mode: 0o644 } });
    const shape = { blockBytes: BLOCK_BYTES, numberAt: 0n, firstNumber: 0, patternAt: ALL_ONES, pattern: '' };
    const blocks = { ...shape, offset: 0n, blocks: bytes / BLOCK_BYTES };
    const [, outcome] = await this.mount.mds.call(
      op.PUTFH(file),
      op.WRITE_SAME({ stateid: file.stateid, stability: 'fileSync', blocks }),
    );
    await this.requireAll(outcome, bytes);
    return file;
  }

  /** Resolves when the whole copy is durable. `owner` has the source open. */
  async copy(owner: Copier, source: OpenFile, target: OpenFile, bytes: bigint): Promise<void> {
    const notify = op.COPY_NOTIFY({ stateid: source.stateid, destination: { kind: 'name', name: 'destination' } });
    const { stateid: sourceStateid, sourceServers } =
      owner === this
        ? { stateid: source.stateid, sourceServers: [] }
        : (await owner.mount.mds.call(op.PUTFH(source), notify))[1];
    const range = { sourceOffset: 0n, offset: 0n, length: 0n, isConsecutive: true, isSynchronous: false };
    const copy = op.COPY({ sourceStateid, stateid: target.stateid, sourceServers, ...range });
    const [, , , { outcome }] = await this.mount.mds.call(op.PUTFH(source), op.SAVEFH(), op.PUTFH(target), copy);
    await this.requireAll(outcome, bytes);
  }

  /** Checks a block in every megabyte, and removes the file. */
  async checkAndRemove(name: string, file: OpenFile, bytes: bigint): Promise<void> {
    for (let offset = 0n; offset < bytes; offset += SAMPLE_STEP_BYTES)
      if ((await file.read(offset, 8)).readBigUInt64BE() !== offset / BLOCK_BYTES)
        throw new Error(`the copy is wrong at ${offset}`);
    await file.close();
    await this.mount.remove(name);
  }

  private async requireAll({ offload, count }: WriteOutcome, bytes: bigint): Promise<void> {
    if (offload) await this.changes.until(() => this.ends.has(offload.other), { timeoutMs: 80_000 });
    const done = offload ? this.ends.get(offload.other)?.count : count;
    if (done !== bytes) throw new Error(`the servers did ${done} of ${bytes} bytes`);
  }
}
