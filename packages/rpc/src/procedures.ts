/** Programs that are plain tables of procedures. */
import { andThen, type Eventually } from '@weft/runtime';
import type { Codec, Infer } from '@weft/xdr';
import type { Call, Channel, Program } from './call.ts';
import { RpcRefusal } from './messages.ts';
import type { Request } from './outgoing-calls.ts';

export interface Procedure<Args = unknown, Result = unknown> {
  readonly number: number;
  readonly args: Codec<Args>;
  readonly result: Codec<Result>;
}

export interface Protocol {
  readonly number: number;
  readonly version: number;
  readonly procedures: Readonly<Record<string, Procedure>>;
}

export type ProcedureName<P extends Protocol> = keyof P['procedures'] & string;
export type ArgsIn<P extends Protocol, Name extends ProcedureName<P>> = Infer<P['procedures'][Name]['args']>;
export type ResultIn<P extends Protocol, Name extends ProcedureName<P>> = Infer<P['procedures'][Name]['result']>;

export type ProcedureHandlers<P extends Protocol> = {
  readonly [Name in ProcedureName<P>]?: (args: ArgsIn<P, Name>, call: Call<Channel>) => Eventually<ResultIn<P, Name>>;
};

/** Runs around each call that has a handler. It may refuse the call, or hold back its reply. */
export type Around = (name: string, call: Call<Channel>, run: () => Eventually<void>) => Eventually<void>;

export function programOf<P extends Protocol>(
  { number, version, procedures }: P,
  handlers: ProcedureHandlers<P>,
  around: Around,
): Program<Channel> {
  const names = new Map(Object.entries(procedures).map(([name, procedure]) => [procedure.number, name]));
  return {
    number,
    version,
    serve(call) {
      const name = names.get(call.procedure) ?? '';
      const handler = handlers[name] as ((args: unknown, call: Call<Channel>) => unknown) | undefined;
      const procedure = procedures[name];
      if (!handler || !procedure) throw new RpcRefusal({ kind: 'procedureUnavailable' });
      return around(name, call, () =>
        andThen(handler(procedure.args.decode(call.args), call), (result) =>
          procedure.result.encode(call.reply, result),
        ),
      );
    },
  };
}

export function requestOf<P extends Protocol, Name extends ProcedureName<P>>(
  { number: program, version, procedures }: P,
  name: Name,
  args: ArgsIn<P, Name>,
): Request<ResultIn<P, Name>> {
  const procedure = procedures[name] as Procedure;
  return {
    program,
    version,
    procedure: procedure.number,
    encodeArgs: (writer) => procedure.args.encode(writer, args),
    decodeResult: (reader) => procedure.result.decode(reader) as ResultIn<P, Name>,
  };
}
