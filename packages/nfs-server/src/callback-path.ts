import {
  CALLBACKS,
  type CallbackName,
  compoundReplyHeader,
  decodeResult,
  NfsError,
  type Operation,
  type ReferringCalls,
  type Status,
} from '@weft/nfs';
import type { Reader } from '@weft/xdr';

export const CALLBACK_TIMEOUT_MS = 5000;

export interface Answer<Result = unknown> {
  readonly status: Status;
  readonly result?: Result;
}

/** A way back to a client. */
export interface CallbackPath {
  readonly isUp: boolean;
  /** Resolves to the client's answer, or to undefined when none could be had. */
  send(name: CallbackName, args: unknown, referring: readonly ReferringCalls[]): Promise<Answer | undefined>;
}

/** `reached` is false when the callback failed before `operation`: at its CB_SEQUENCE, if it has one. */
export function decodeAnswer(
  reader: Reader,
  operation: Operation,
  isSequenced: boolean,
): Answer & { reached: boolean } {
  const { status, operations } = compoundReplyHeader.decode(reader);
  if (operations === 0) return { status, reached: false };
  try {
    if (isSequenced) decodeResult(reader, CALLBACKS.CB_SEQUENCE);
  } catch (error) {
    if (error instanceof NfsError) return { status: error.status, reached: false };
    throw error;
  }
  return { status, reached: true, result: status === 'OK' ? decodeResult(reader, operation) : undefined };
}
