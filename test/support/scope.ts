import { AsyncLocalStorage } from 'node:async_hooks';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { resolve } from 'node:path';

const LOG_LINES_SHOWN = 60;

const scopes = new AsyncLocalStorage<Scope>();

/** Owns the processes, folders and mounts that a test or a test file made, and takes them away when it ends. */
export class Scope {
  private readonly cleanups: (() => unknown)[] = [];
  private readonly logs: { title: string; read: () => string }[] = [];

  private constructor(private readonly parent: Scope | undefined) {}

  static async around<T>(body: (scope: Scope) => Promise<T>): Promise<T> {
    const scope = new Scope(scopes.getStore());
    try {
      return await scopes.run(scope, body, scope);
    } finally {
      await scope.cleanUp();
    }
  }

  static get current(): Scope {
    const scope = scopes.getStore();
    if (!scope) throw new Error('start processes inside a test or a hook, not while a test file is loaded');
    return scope;
  }

  /** Runs `body` so that what it makes belongs to this scope, and not to the test that happens to call. */
  own<T>(body: () => T): T {
    return scopes.run(this, body);
  }

  defer(cleanup: () => unknown): void {
    this.cleanups.push(cleanup);
  }

  addLog(title: string, read: () => string): void {
    this.logs.push({ title, read });
  }

  /** The end of every log in this scope and in those around it. */
  logTails(): string {
    const tails = this.logs.map(({ title, read }) => {
      const lines = read().trimEnd().split('\n');
      return `--- ${title}\n${lines.slice(-LOG_LINES_SHOWN).join('\n')}\n`;
    });
    return (this.parent?.logTails() ?? '') + tails.join('');
  }

  private async cleanUp(): Promise<void> {
    const cleanup = this.cleanups.pop();
    if (!cleanup) return;
    try {
      await cleanup();
    } finally {
      await this.cleanUp();
    }
  }
}

/** An empty folder that goes away with the current scope. */
export async function temporaryFolder(parent = tmpdir()): Promise<string> {
  const scope = Scope.current;
  const folder = await mkdtemp(resolve(parent, 'weft-test-'));
  scope.defer(() => rm(folder, { recursive: true, force: true }));
  return folder;
}
