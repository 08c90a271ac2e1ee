import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect } from 'vitest';
import type { Outcome } from '../../support/process.ts';
import { Scope } from '../../support/scope.ts';

/** The command failed, and apart from its log it printed one line, the last, which matches `message`. */
export function expectOneLine({ code, stdout, stderr }: Outcome, message: RegExp): void {
  const lines = stderr.trimEnd().split('\n');
  expect(lines.filter((line) => !line.startsWith('{"level":'))).toEqual([expect.stringMatching(message)]);
  expect({ code, stdout, last: lines.at(-1) }).toEqual({ code: 1, stdout: '', last: expect.stringMatching(/^weft: /) });
}

/** Holds a port until the test ends. */
export async function occupy(host: string, port: number): Promise<void> {
  const server = createServer((socket) => socket.destroy()).listen(port, host);
  Scope.current.defer(() => server.close());
  await once(server, 'listening');
}
