import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from './eventually.ts';
import { Scope } from './scope.ts';

const STOP_TIMEOUT_MS = 15_000;

export interface ProcessOptions {
  readonly cwd?: string;
  /** Added to the environment, from which every WEFT_ variable is first removed. */
  readonly env?: NodeJS.ProcessEnv;
}

export interface Outcome {
  /** Null when a signal ended the process. */
  readonly code: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

/** A child process whose output is kept. It is killed, with all that it started, when the current scope ends. */
export class TestProcess {
  stdout = '';
  stderr = '';
  /** Resolves when the process has ended, and so has every descendant that shares its output. */
  readonly ended: Promise<Outcome>;
  private readonly child: ChildProcess;
  private readonly scope = Scope.current;

  constructor(
    readonly command: readonly string[],
    { cwd, env }: ProcessOptions = {},
  ) {
    this.scope.defer(() => this.kill());
    const [file = '', ...args] = command;
    this.child = spawn(file, args, { cwd, env: { ...inheritedBy(command), ...env }, stdio: 'pipe' });
    this.child.stdin?.end();
    this.child.stdout?.setEncoding('utf8').on('data', (text) => {
      this.stdout += text;
    });
    this.child.stderr?.setEncoding('utf8').on('data', (text) => {
      this.stderr += text;
    });
    this.child.on('error', (error) => {
      this.stderr += `${error.message}\n`;
    });
    this.ended = new Promise((resolve) => {
      this.child.on('close', (code) => resolve({ code, stdout: this.stdout, stderr: this.stderr }));
    });
  }

  /** Starts a server, whose output is shown when a test fails. */
  static serve(name: string, command: readonly string[], options?: ProcessOptions): TestProcess {
    const server = new TestProcess(command, options);
    server.scope.addLog(`${name} (pid ${server.child.pid})`, () => server.stdout + server.stderr);
    return server;
  }

  get pid(): number {
    if (this.child.pid === undefined) throw new Error(`cannot run ${this.command[0]}`);
    return this.child.pid;
  }

  get isRunning(): boolean {
    return this.child.pid !== undefined && this.child.exitCode === null && this.child.signalCode === null;
  }

  /** Like `eventually`, but it gives up as soon as this process ends, and shows the servers' logs. */
  async until(condition: () => unknown, timeoutMs = 40_000): Promise<void> {
    try {
      await eventually(() => !this.isRunning || condition(), { timeoutMs });
      if (!this.isRunning) throw new Error(`it ended with ${this.child.exitCode ?? this.child.signalCode}`);
    } catch (cause) {
      throw new Error(`${this.command.join(' ')} did not become ready\n${this.scope.logTails()}`, { cause });
    }
  }

  /** Sends SIGTERM to this process alone, and fails unless it ends in time and takes its children along. */
  async stop(): Promise<Outcome> {
    this.child.kill('SIGTERM');
    const outcome = await Promise.race([this.ended, sleep(STOP_TIMEOUT_MS, undefined, { ref: false })]);
    if (!outcome) throw new Error(`${this.command.join(' ')} did not stop on SIGTERM:\n${this.stderr}`);
    return outcome;
  }

  /** SIGKILL for the process and its descendants. All are frozen first, so that none reacts to another's end. */
  async kill(): Promise<void> {
    if (this.isRunning) await killAll(freezeTree(this.pid));
    await this.exited();
  }

  /** SIGKILL for this process, and not for its children. */
  async killAlone(): Promise<void> {
    this.child.kill('SIGKILL');
    await this.exited();
  }

  private async exited(): Promise<void> {
    if (this.isRunning) await once(this.child, 'exit');
  }
}

function inheritedBy(command: readonly string[]): NodeJS.ProcessEnv {
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('WEFT_')));
  // Node would read all these certificates at each of a run's many starts. Only npm needs them.
  return command.includes(process.execPath) ? { ...inherited, NODE_EXTRA_CA_CERTS: undefined } : inherited;
}

/** Runs a command to its end, whatever its exit code. */
export function run(command: readonly string[], options?: ProcessOptions): Promise<Outcome> {
  return new TestProcess(command, options).ended;
}

/** Runs a command that must succeed, and resolves to its standard output. */
export async function output(command: readonly string[], options?: ProcessOptions): Promise<string> {
  const { code, stdout, stderr } = await run(command, options);
  if (code !== 0) throw new Error(`${command.join(' ')} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** Sends SIGKILL, and resolves when the processes have let go of their ports and files. */
export async function killAll(pids: readonly number[]): Promise<void> {
  for (const pid of pids) signal(pid, 'SIGKILL');
  await eventually(() => !pids.some(isAlive), { intervalMs: 5 });
}

/** A zombie counts as dead once its last thread has gone. */
export function isAlive(pid: number): boolean {
  const status = statusOf(pid);
  return status !== '' && !(/^State:\sZ/m.test(status) && /^Threads:\s1$/m.test(status));
}

/** The text of /proc/PID/status, which is empty when there is no such process. */
export function statusOf(pid: number): string {
  try {
    return readFileSync(`/proc/${pid}/status`, 'utf8');
  } catch {
    return '';
  }
}

function freezeTree(pid: number): number[] {
  signal(pid, 'SIGSTOP');
  const everyone = readdirSync('/proc').map(Number).filter(Number.isInteger);
  const children = everyone.filter((other) => statusOf(other).includes(`\nPPid:\t${pid}\n`));
  return [pid, ...children.flatMap(freezeTree)];
}

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}
