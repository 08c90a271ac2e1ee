import { NfsError } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { expect } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { Scope } from '../../support/scope.ts';
import { mount, UNIT, uniqueName } from './clients.ts';
import { seededRandom } from './model.ts';

const UNITS = 12;

/**
 * A client that keeps writing, committing and reading back one file, and checks every byte against what it wrote.
 * Like Linux, it goes to the metadata server when a data server fails, and writes again when a verifier changes.
 */
export class Workload {
  rounds = 0;
  directRounds = 0;
  content = Buffer.alloc(UNITS * UNIT);
  isStopping = false;

  static async start(cluster, seed) {
    const workload = new Workload();
    workload.client = await mount(cluster);
    workload.name = uniqueName();
    workload.random = seededRandom(seed);
    workload.file = await workload.client.openFile(workload.name, { create: { size: BigInt(UNITS * UNIT) } });
    workload.running = workload.run();
    workload.running.catch(() => {});
    Scope.current.defer(() => {
      workload.isStopping = true;
    });
    return workload;
  }

  /** Resolves when it has done more rounds through its layout. */
  async progress() {
    const goal = this.directRounds + 5;
    await Promise.race([this.running, eventually(() => this.directRounds >= goal, { timeoutMs: 45_000 })]);
  }

  async stop() {
    this.isStopping = true;
    await this.running;
    await this.check(0, this.content.length);
    await this.file.close();
  }

  async run() {
    while (!this.isStopping) {
      await this.file.getLayout('readWrite').catch((error) => {
        if (error.status !== 'RECALLCONFLICT') throw error;
        this.file.layout = undefined;
      });
      const offset = this.random((UNITS - 3) * UNIT);
      const data = Buffer.alloc(1 + this.random(3 * UNIT), `${this.rounds} `);
      const stability = this.random(3) === 0 ? 'fileSync' : 'unstable';
      await this.insist(async () => {
        await this.file.write(BigInt(offset), data, stability);
        await this.file.commit();
      });
      data.copy(this.content, offset);
      await this.check(this.random((UNITS - 3) * UNIT), 3 * UNIT);
      this.rounds++;
      if (this.file.layout) this.directRounds++;
    }
  }

  async check(offset, length) {
    const read = await this.insist(() => this.file.read(BigInt(offset), length));
    expect(read.equals(this.content.subarray(offset, offset + length)), `round ${this.rounds}, offset ${offset}`).toBe(
      true,
    );
  }

  /** The metadata server may say DELAY and nothing else. */
  async insist(action) {
    const { result, error } = await eventually(
      () =>
        action().then(
          (result) => ({ result }),
          async (error) => {
            if (!this.file.layout && error instanceof NfsError && error.status !== 'DELAY') return { error };
            this.file.layout = undefined;
            await this.file.commit().catch(() => {});
            await this.client.mds.call(op.PUTROOTFH());
            throw error;
          },
        ),
      { timeoutMs: 45_000 },
    );
    if (error) throw error;
    return result;
  }
}
