import type { Codec, Infer } from '@weft/xdr';
import type { Status } from '../status.ts';

/** The wire form of one operation of a COMPOUND or CB_COMPOUND. */
export interface Operation<Args = unknown, Result = unknown> {
  readonly number: number;
  readonly args: Codec<Args>;
  /** What follows the status OK. */
  readonly result: Codec<Result>;
  /** What follows other statuses, for the few that have a body. */
  readonly failures?: Partial<Record<Status | 'any', Codec<unknown>>>;
}

export type ArgsOf<O extends Operation> = Infer<O['args']>;
export type ResultOf<O extends Operation> = Infer<O['result']>;

export function failureBody({ failures }: Operation, status: Status): Codec<unknown> | undefined {
  return failures?.[status] ?? failures?.any;
}
