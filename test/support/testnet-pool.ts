import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { resolve } from 'node:path';
import type { PoolOptions, PoolRunnerInitializer, PoolWorker, WorkerRequest } from 'vitest/node';

const NAME = 'testnet';

/**
 * Runs each test file in a testnet of its own, so that files with emulated machines and fixed addresses can run side by
 * side. `outside` is the path of the network outside the testnet that vitest is in.
 */
export function testnetPool(outside: string): PoolRunnerInitializer {
  return { name: NAME, createPoolWorker: (options) => new TestnetWorker(outside, options) };
}

class TestnetWorker implements PoolWorker {
  readonly name = NAME;
  readonly cacheFs = true;
  private readonly child: ChildProcess;

  constructor(outside: string, { distPath, env, execArgv, project }: PoolOptions) {
    const testnet = resolve(project.config.root, 'test/tools/testnet');
    const worker = [process.execPath, ...execArgv, resolve(distPath, 'workers/forks.js')];
    this.child = spawn('nsenter', [`--net=${outside}`, testnet, ...worker], {
      env: { ...env, TESTNET_OUTSIDE: undefined },
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
      serialization: 'advanced',
      // Linux shares the cores evenly among sessions, so a file with many processes cannot starve another.
      detached: true,
    });
  }

  async start(): Promise<void> {}

  async stop(): Promise<void> {
    if (this.child.kill('SIGKILL')) await once(this.child, 'exit');
  }

  on(event: string, listener: (value: unknown) => void): void {
    this.child.on(event, listener);
  }

  off(event: string, listener: (value: unknown) => void): void {
    this.child.off(event, listener);
  }

  send(message: WorkerRequest): void {
    this.child.send(message);
  }

  deserialize(data: unknown): unknown {
    return data;
  }
}
