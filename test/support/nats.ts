import { rm } from 'node:fs/promises';
import { loopbackAddress } from './addresses.ts';
import { TestProcess } from './process.ts';
import { Scope, temporaryFolder } from './scope.ts';

/** A real nats-server with JetStream, on a loopback address of its own. It is killed when its scope ends. */
export class TestNats {
  private process!: TestProcess;
  private readonly scope = Scope.current;

  private constructor(
    readonly host: string,
    readonly folder: string,
    private readonly flags: readonly string[],
  ) {}

  static start(...flags: string[]): Promise<TestNats> {
    return TestNats.startWith(() => flags);
  }

  /** For flags that depend on its address. */
  static async startWith(flagsFor: (host: string) => readonly string[]): Promise<TestNats> {
    const host = await loopbackAddress();
    const nats = new TestNats(host, await temporaryFolder(), flagsFor(host));
    await nats.resume();
    return nats;
  }

  get url(): string {
    return `nats://${this.host}:4222`;
  }

  get pid(): number {
    return this.process.pid;
  }

  kill(): Promise<void> {
    return this.process.kill();
  }

  /** Starts it again after `kill`, on the same address and folder. */
  async resume(): Promise<void> {
    const command = ['/usr/sbin/nats-server', '--addr', this.host, '--jetstream', '--store_dir', this.folder];
    this.process = this.scope.own(() => TestProcess.serve('nats', [...command, ...this.flags]));
    await this.process.until(() => this.process.stderr.includes('Server is ready'));
  }

  /** Has it come back as a pod without a volume does. */
  async restartEmpty(): Promise<void> {
    await this.kill();
    await rm(this.folder, { recursive: true });
    await this.resume();
  }
}
