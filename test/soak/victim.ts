import { existsSync } from 'node:fs';
import { readFile, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ignore } from '@weft/runtime';
import type { Disk } from '../support/disk.ts';
import type { Host } from '../support/host.ts';
import type { Role, Server } from '../support/network-cluster.ts';
import { run, type TestProcess } from '../support/process.ts';
import { Violation } from './findings.ts';

/** A server with its host and its disk, and what can be done to them. Its process must not end unless it is meant to. */
export class Victim {
  /** A fault has it, and no other may touch it. */
  isTaken = false;
  /** A data server that was drained and stopped, or that has never joined. */
  isRetired = false;
  readonly name: string;
  readonly role: Role;
  readonly host: string;
  readonly machine: Host;
  private readonly processes: TestProcess[] = [];
  private readonly doomed = new WeakSet<TestProcess>();
  /** Tells an end that the fault in hand may bring about. */
  excuse: ((process: TestProcess) => boolean) | undefined;

  constructor(
    readonly server: Server,
    /** Control has none. */
    private readonly disk: Disk | undefined,
    private readonly fail: (error: Error) => void,
  ) {
    ({ name: this.name, role: this.role, host: this.host, machine: this.machine } = server);
  }

  get process(): TestProcess {
    return this.server.process;
  }

  /** The output of all its processes. */
  get log(): string {
    return this.processes.map(({ stdout, stderr }) => stdout + stderr).join('');
  }

  start(): void {
    this.server.spawn();
    this.watch();
  }

  /** For a process that has just been started. */
  watch(): void {
    const { process } = this;
    this.processes.push(process);
    void process.ended.then(({ code, stderr }) => {
      if (this.doomed.has(process) || this.excuse?.(process)) return;
      const lastWords = stderr.trimEnd().split('\n').slice(-15).join('\n');
      this.fail(new Violation('exits', `${this.name} ended by itself, with ${code ?? 'a signal'}:\n${lastWords}`));
    });
  }

  async kill(): Promise<void> {
    this.doomed.add(this.process);
    await this.process.killAlone();
  }

  signal(name: 'SIGSTOP' | 'SIGCONT'): void {
    process.kill(this.process.pid, name);
  }

  /** Drops what was not synced. The process is dead. */
  async cutPower(): Promise<void> {
    await this.disk?.cutPower();
  }

  /** Resolves to the way to give the space back. */
  async fillDisk(leaveBytes: number): Promise<() => Promise<void>> {
    const { disk } = this;
    if (!disk) throw new Error(`${this.name} has no disk`);
    const filler = join(disk.path, 'filler');
    const freeBytes = async (): Promise<number> => (await disk.space()).freeBytes - leaveBytes;
    // The file's own extents take some room, so the last of it is found by halving.
    for (let length = 0, step = await freeBytes(); step >= 4096; step = Math.min(step, await freeBytes())) {
      const { code } = await run(['fallocate', `--offset=${length}`, `--length=${step}`, filler]);
      if (code === 0) length += step;
      else step = Math.floor(step / 2);
    }
    return () => rm(filler, { force: true });
  }

  /** The server will find an empty folder. The process is dead. */
  async hideFolder(): Promise<void> {
    if (existsSync(this.server.data)) await rename(this.server.data, this.hiddenFolder);
  }

  async restoreFolder(): Promise<void> {
    await rm(this.server.data, { recursive: true, force: true });
    await rename(this.hiddenFolder, this.server.data);
  }

  async destroyHiddenFolder(): Promise<void> {
    await rm(this.hiddenFolder, { recursive: true, force: true });
  }

  /** Whether the cluster has admitted the server's present folder. */
  async isAdmitted(): Promise<boolean> {
    const identity = await readFile(join(this.server.data, 'identity.json'), 'utf8').catch(ignore);
    return Boolean(identity && JSON.parse(identity).clusterId);
  }

  private get hiddenFolder(): string {
    return `${this.server.data}.hidden`;
  }
}
