import {
  CALLBACK_VERSION,
  CALLBACKS,
  type CallbackName,
  COMPOUND_PROCEDURE,
  callbackHeader,
  encodeRequest,
  type Operation,
} from '@weft/nfs';
import { type Connection, connect, type Request } from '@weft/rpc';
import { type Endpoint, ignore } from '@weft/runtime';
import { type Answer, CALLBACK_TIMEOUT_MS, type CallbackPath, decodeAnswer } from './callback-path.ts';

export interface CallbackTarget {
  readonly endpoint: Endpoint;
  readonly program: number;
  readonly ident: number;
  readonly localAddress: string | undefined;
}

const PROBE_INTERVAL_MS = 5000;

/** NFSv4.0's way back to a client: a connection that the server makes (RFC 7530 §10.2). */
export class CallbackConnection implements CallbackPath {
  isUp = false;
  private connecting: Promise<Connection> | undefined;
  private isClosed = false;
  private probedAtMs = Number.NEGATIVE_INFINITY;

  constructor(private readonly target: CallbackTarget) {}

  /** Finds out, in the background, whether a path that is down has come up. */
  probe(): void {
    if (this.isUp || performance.now() - this.probedAtMs < PROBE_INTERVAL_MS) return;
    this.probedAtMs = performance.now();
    void this.call({ procedure: 0, encodeArgs: ignore, decodeResult: ignore });
  }

  send(name: CallbackName, args: unknown): Promise<Answer | undefined> {
    const operation: Operation = CALLBACKS[name];
    return this.call({
      procedure: COMPOUND_PROCEDURE,
      encodeArgs: (writer) => {
        callbackHeader.encode(writer, { tag: '', minorVersion: 0, ident: this.target.ident, operations: 1 });
        encodeRequest(writer, operation, args);
      },
      decodeResult: (reader) => decodeAnswer(reader, operation, false),
    });
  }

  close(): void {
    this.isClosed = true;
    this.connecting?.then((connection) => connection.close(), ignore);
  }

  private async call<T>(request: Omit<Request<T>, 'program' | 'version'>): Promise<T | undefined> {
    if (this.isClosed) return undefined;
    let connection: Connection | undefined;
    try {
      this.connecting ??= this.connect();
      connection = await this.connecting;
      const header = { program: this.target.program, version: CALLBACK_VERSION, timeoutMs: CALLBACK_TIMEOUT_MS };
      const result = await connection.call({ ...header, credential: { uid: 0, gid: 0, groups: [] }, ...request });
      this.isUp = true;
      return result;
    } catch {
      this.isUp = false;
      connection?.close();
      return undefined;
    }
  }

  private connect(): Promise<Connection> {
    const { endpoint, localAddress } = this.target;
    const connecting = connect(endpoint, { localAddress });
    const forget = (): void => {
      this.connecting = undefined;
    };
    connecting.then((connection) => connection.onClose(forget), forget);
    return connecting;
  }
}
