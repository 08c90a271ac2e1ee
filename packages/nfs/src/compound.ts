/** The COMPOUND procedure (RFC 8881 §16.2) and the table of its operations. */
import { opaque, type Reader, struct, u32, type Writer, XdrError } from '@weft/xdr';
import { type Bitmap, bitmapOf } from './bitmap.ts';
import { DELEGATION_OPERATIONS } from './operations/delegation-operations.ts';
import { FILE_OPERATIONS } from './operations/file-operations.ts';
import { LAYOUT_OPERATIONS } from './operations/layout-operations.ts';
import { type ArgsOf, failureBody, type Operation, type ResultOf } from './operations/operation.ts';
import { RANGE_OPERATIONS } from './operations/range-operations.ts';
import { SESSION_OPERATIONS } from './operations/session-operations.ts';
import { SESSIONLESS_OPERATIONS } from './operations/sessionless-operations.ts';
import { STATE_OPERATIONS } from './operations/state-operations.ts';
import { XATTR_OPERATIONS } from './operations/xattr-operations.ts';
import { NfsError, status } from './status.ts';

export const OPERATIONS = {
  ...SESSION_OPERATIONS,
  ...SESSIONLESS_OPERATIONS,
  ...FILE_OPERATIONS,
  ...STATE_OPERATIONS,
  ...DELEGATION_OPERATIONS,
  ...LAYOUT_OPERATIONS,
  ...RANGE_OPERATIONS,
  ...XATTR_OPERATIONS,
};

export type OperationName = keyof typeof OPERATIONS;
export type Args<Name extends OperationName> = ArgsOf<(typeof OPERATIONS)[Name]>;
export type Result<Name extends OperationName> = ResultOf<(typeof OPERATIONS)[Name]>;

export function operationMask(...names: OperationName[]): Bitmap {
  return bitmapOf(names.map((name) => OPERATIONS[name].number));
}

export const ILLEGAL_OPERATION = 10044;

/** The highest operation number of each minor version that is spoken. That of 4.2 includes RFC 8276. */
export const LAST_OPERATION: Readonly<Record<number, number>> = { 0: 39, 1: 58, 2: 75 };
export const FIRST_OPERATION = 3;

const tag = opaque(1024);

/** Both are followed by that many operations, each starting with its number. */
export const compoundHeader = struct({ tag, minorVersion: u32, operations: u32 });
export const compoundReplyHeader = struct({ status, tag, operations: u32 });

export function encodeRequest<A>(writer: Writer, operation: Operation<A>, args: A): void {
  writer.u32(operation.number);
  operation.args.encode(writer, args);
}

export function encodeSuccess<R>(writer: Writer, operation: Operation<unknown, R>, result: R): void {
  writer.u32(operation.number);
  status.encode(writer, 'OK');
  operation.result.encode(writer, result);
}

/** `operation` is undefined for a number that has no description. */
export function encodeFailure(writer: Writer, number: number, operation: Operation | undefined, error: NfsError): void {
  writer.u32(number);
  status.encode(writer, error.status);
  // A failed SETATTR, the one failure that has a body whatever its cause, has set no attribute.
  if (operation) failureBody(operation, error.status)?.encode(writer, error.detail ?? []);
}

/** Throws the `NfsError` of an operation that failed. */
export function decodeResult<R>(reader: Reader, operation: Operation<unknown, R>): R {
  const number = reader.u32();
  if (number !== operation.number && number !== ILLEGAL_OPERATION) {
    throw new XdrError(`the result of operation ${number} came in place of ${operation.number}`);
  }
  const outcome = status.decode(reader);
  if (outcome === 'OK') return operation.result.decode(reader);
  throw new NfsError(
    outcome,
    number === operation.number ? failureBody(operation, outcome)?.decode(reader) : undefined,
  );
}
