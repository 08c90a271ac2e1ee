import {
  CALLBACK_VERSION,
  CALLBACKS,
  type CallbackArgs,
  type CallbackName,
  type CallbackResult,
  callbackHeader,
  compoundReplyHeader,
  encodeFailure,
  encodeSuccess,
  NfsError,
  type Operation,
} from '@weft/nfs';
import type { Call, GssGate, Program } from '@weft/rpc';
import type { Eventually } from '@weft/runtime';
import { XdrError } from '@weft/xdr';

/** A handler answers with an error by throwing an `NfsError`. A callback without one gets NOTSUPP. */
export type CallbackHandlers = {
  readonly [Name in CallbackName]?: (args: CallbackArgs<Name>) => Eventually<CallbackResult<Name>>;
};

/** Serves callbacks that are a CB_SEQUENCE and one operation, which is all that the session's limits allow. */
export class CallbackProgram implements Program {
  readonly number = 0x4000_0000;
  readonly version = CALLBACK_VERSION;
  gss: GssGate | undefined;

  constructor(private readonly handlers: CallbackHandlers) {}

  async serve({ args, reply }: Call): Promise<void> {
    const { tag, operations } = callbackHeader.decode(args);
    if (operations !== 2 || args.u32() !== CALLBACKS.CB_SEQUENCE.number) throw new XdrError('an unexpected callback');
    const slot = CALLBACKS.CB_SEQUENCE.args.decode(args);
    const number = args.u32();
    const [name, operation] = Object.entries<Operation>(CALLBACKS).find(([, each]) => each.number === number) ?? [];
    const handler = this.handlers[name as CallbackName] as ((args: unknown) => unknown) | undefined;

    let failure: NfsError | undefined;
    let result: unknown;
    try {
      if (!handler || !operation) throw new NfsError('NOTSUPP');
      result = await handler(operation.args.decode(args));
    } catch (error) {
      if (!(error instanceof NfsError)) throw error;
      failure = error;
    }
    compoundReplyHeader.encode(reply, { status: failure?.status ?? 'OK', tag, operations });
    encodeSuccess(reply, CALLBACKS.CB_SEQUENCE, { ...slot, targetHighestSlot: 0 });
    if (failure) encodeFailure(reply, number, operation, failure);
    else encodeSuccess(reply, operation as Operation, result);
  }
}
