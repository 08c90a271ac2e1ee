import {
  type Args,
  COMPOUND_PROCEDURE,
  compoundHeader,
  compoundReplyHeader,
  decodeResult,
  encodeRequest,
  NFS_PROGRAM,
  NFS_VERSION,
  NfsError,
  OPERATIONS,
  type Operation,
  type OperationName,
  type Result,
} from '@weft/nfs';
import type { Connection, Sender } from '@weft/rpc';
import { Reader } from '@weft/xdr';

/** One operation of a COMPOUND, whose result is an `R`. */
export interface Step<R = unknown> {
  readonly operation: Operation<unknown, R>;
  readonly args: unknown;
}

export type Results<Steps extends readonly Step[]> = {
  [Index in keyof Steps]: Steps[Index] extends Step<infer R> ? R : never;
};

/** Makes steps: `op.LOOKUP({ name })`, `op.GETFH()`. */
export const op = Object.fromEntries(
  Object.entries(OPERATIONS).map(([name, operation]) => [name, (args: unknown) => ({ operation, args })]),
) as { readonly [Name in OperationName]: (args: Args<Name>) => Step<Result<Name>> };

export interface Envelope {
  readonly minorVersion: number;
  readonly credential: Sender;
  readonly timeoutMs?: number;
  /** For a call that is sent again. */
  readonly xid?: number;
}

/** The failure of the step at `index`. The steps before it have taken effect. */
export class StepError extends NfsError {
  constructor(
    { status, detail }: Pick<NfsError, 'status' | 'detail'>,
    readonly index: number,
  ) {
    super(status, detail);
    Error.captureStackTrace(this);
  }
}

/** Sends exactly these steps. Resolves to their results, or rejects with a `StepError`. */
export function sendCompound<const Steps extends readonly Step[]>(
  connection: Connection,
  { minorVersion, credential, timeoutMs, xid }: Envelope,
  steps: Steps,
): Promise<Results<Steps>> {
  return connection.call({
    program: NFS_PROGRAM,
    version: NFS_VERSION,
    procedure: COMPOUND_PROCEDURE,
    credential,
    timeoutMs,
    xid,
    encodeArgs(writer) {
      compoundHeader.encode(writer, { tag: '', minorVersion, operations: steps.length });
      for (const { operation, args } of steps) encodeRequest(writer, operation, args);
    },
    decodeResult(received) {
      // Payloads are views, and must outlive the connection's buffer.
      const reader = new Reader(Buffer.from(received.view(received.remaining)));
      const { status, operations } = compoundReplyHeader.decode(reader);
      if (status !== 'OK' && operations === 0) throw new StepError({ status, detail: undefined }, 0);
      return steps.map(({ operation }, index) => {
        try {
          return decodeResult(reader, operation);
        } catch (error) {
          throw error instanceof NfsError ? new StepError(error, index) : error;
        }
      }) as Results<Steps>;
    },
  });
}
