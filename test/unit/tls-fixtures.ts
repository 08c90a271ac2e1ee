import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Logger, type ServiceHost, silentLogger } from '@weft/runtime';
import { afterAll, onTestFinished } from 'vitest';
import { Authority } from '../support/certificates.ts';

/** For files that are read once. */
export const ONCE: ServiceHost = { log: silentLogger, signal: AbortSignal.abort() };

/** Two authorities that last as long as the test file. */
export function authorities(): [Authority, Authority] {
  const folder = mkdtempSync(join(tmpdir(), 'weft-tls-'));
  afterAll(() => rmSync(folder, { recursive: true }));
  return [new Authority(folder), new Authority(folder)];
}

/** A host that lasts as long as the test, and all that has been logged to it. */
export function recordingHost(): ServiceHost & { logged(): string } {
  const lines: string[] = [];
  const write = (...parts: unknown[]): void => void lines.push(JSON.stringify(parts));
  const life = new AbortController();
  onTestFinished(() => life.abort());
  const log = { info: write, warn: write, error: write } as unknown as Logger;
  return { log, signal: life.signal, logged: () => lines.join('\n') };
}
