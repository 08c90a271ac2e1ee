import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { Scope } from './scope.ts';

export interface User {
  readonly uid: number;
  readonly gid: number;
  readonly groups?: readonly number[];
}

export const ROOT: User = { uid: 0, gid: 0 };
export const ALICE: User = { uid: 1001, gid: 2001 };
export const BOB: User = { uid: 1002, gid: 2002 };

/**
 * A Python process in the emulated machine; test/tools/guest-agent.py has its modules and helpers.
 * It keeps its variables, descriptors and locks until the current scope ends.
 */
export class GuestProcess {
  private readonly replies: AsyncIterator<string>;

  private constructor(private readonly socket: Socket) {
    this.replies = createInterface({ input: socket })[Symbol.asyncIterator]();
  }

  static async connect(agent: { host: string; port: number }): Promise<GuestProcess> {
    const socket = connect({ ...agent, noDelay: true });
    Scope.current.defer(() => socket.destroy());
    await once(socket, 'connect');
    return new GuestProcess(socket);
  }

  /** Resolves to the value of the last expression. A failed system call rejects with its `code`, as in Node. */
  async py(source: string): Promise<unknown> {
    this.socket.write(`${JSON.stringify(source)}\n`);
    const reply = await this.replies.next();
    if (reply.done) throw new Error(`the process in the guest ended during:\n${source}`);
    const { value, error, code } = JSON.parse(reply.value);
    if (error) throw Object.assign(new Error(`${error.trimEnd()}\nin: ${source}`), { code });
    return value;
  }

  /** The name of the error number with which `source` fails, or `OK`. */
  errno(source: string): Promise<string> {
    return this.py(source).then(
      () => 'OK',
      (error) => error.code ?? Promise.reject(error),
    );
  }

  /** Runs a script with `bash -euo pipefail`. It must succeed, and its output is trimmed. */
  sh(script: string): Promise<string> {
    return this.py(`sh(${JSON.stringify(script)})`) as Promise<string>;
  }
}
