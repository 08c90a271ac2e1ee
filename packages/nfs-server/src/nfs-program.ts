import {
  COMPOUND_PROCEDURE,
  compoundHeader,
  FIRST_OPERATION,
  ILLEGAL_OPERATION,
  LAST_OPERATION,
  NFS_PROGRAM,
  NFS_VERSION,
  NfsError,
  OPERATIONS,
  type Operation,
  type OperationName,
} from '@weft/nfs';
import { type Call, type GssAcceptor, type Program, ReplayCache, RpcRefusal } from '@weft/rpc';
import { andThen, type Eventually, type Logger, limits, throttledWarning } from '@weft/runtime';
import { XdrError } from '@weft/xdr';
import { destroyClientId, exchangeId, type ServerIdentity, type SessionContext, setSsv } from './client-operations.ts';
import type { ClientRegistry } from './client-registry.ts';
import { Compound, type Handlers } from './compound.ts';
import { CompoundReply } from './compound-reply.ts';
import { asMinorVersion0 } from './minor-version-0.ts';
import { backchannelControl, bindConnection, createSession, destroySession, sequence } from './session-operations.ts';
import { moreTelling, type NfsStatistics } from './statistics.ts';

/** What makes a server a metadata server or a data server. */
export interface Role<Context> {
  readonly identity: ServerIdentity;
  /** An operation that is neither here nor about sessions gets NOTSUPP. */
  readonly handlers: Handlers<Context>;
  /** Without these, NFSv4.0 is not spoken. */
  readonly sessionlessHandlers?: Handlers<Context>;
  readonly statistics: NfsStatistics;
  /** Turns Kerberos on, for every program on the port. */
  readonly kerberos?: GssAcceptor | undefined;
  /** Throws an `RpcRefusal` for a call that is not to be served. */
  begin(compound: Compound): Context;
  /** The reply waits for this, and is never sent if it rejects. */
  beforeReply?(context: Context): Promise<void> | undefined;
}

export const SESSION_HANDLERS: Handlers<SessionContext> = {
  BACKCHANNEL_CTL: backchannelControl,
  BIND_CONN_TO_SESSION: bindConnection,
  CREATE_SESSION: createSession,
  DESTROY_CLIENTID: destroyClientId,
  DESTROY_SESSION: destroySession,
  EXCHANGE_ID: exchangeId,
  SEQUENCE: sequence,
  SET_SSV: setSsv,
};

const numbersOf = (...names: OperationName[]): Set<number> => new Set(names.map((name) => OPERATIONS[name].number));

/** These may come without a SEQUENCE, and are then alone in their COMPOUND. */
const SESSIONLESS = numbersOf(
  'BIND_CONN_TO_SESSION',
  'CREATE_SESSION',
  'DESTROY_CLIENTID',
  'DESTROY_SESSION',
  'EXCHANGE_ID',
);

/** These cannot be taken back when their result turns out not to fit, so they start only when it surely will. */
const IRREVERSIBLE = numbersOf(
  ...(['CLOSE', 'CREATE', 'LAYOUTRETURN', 'LINK', 'LOCK', 'LOCKU', 'OPEN'] as const),
  ...(['OPEN_DOWNGRADE', 'REMOVE', 'RENAME', 'SETATTR', 'WRITE'] as const),
  ...(['DELEGRETURN', 'OPEN_CONFIRM', 'SETCLIENTID', 'SETCLIENTID_CONFIRM', 'WANT_DELEGATION'] as const),
  ...(['ALLOCATE', 'CLONE', 'COPY', 'DEALLOCATE', 'REMOVEXATTR', 'SETXATTR', 'WRITE_SAME'] as const),
);
const LARGEST_IRREVERSIBLE_RESULT_BYTES = 136;

interface Route {
  readonly operation: Operation;
  readonly handler: ((context: unknown, args: unknown) => unknown) | undefined;
  readonly sessionlessHandler: Route['handler'];
  readonly isAboutSessions: boolean;
}

/** Runs COMPOUNDs (RFC 8881 §16.2). This is the one place where errors become statuses. */
export class NfsProgram<Context> implements Program {
  readonly number = NFS_PROGRAM;
  readonly version = NFS_VERSION;
  readonly isRationed = true;
  readonly gss: GssAcceptor | undefined;
  private readonly routes: Route[] = [];
  private readonly replays = new ReplayCache();
  private readonly warn: ReturnType<typeof throttledWarning>;
  private readonly warnOfClient: SessionContext['warn'];

  constructor(
    private readonly role: Role<Context>,
    private readonly registry: ClientRegistry,
    log: Logger,
  ) {
    this.gss = role.kerberos;
    this.warn = throttledWarning(log);
    this.warnOfClient = throttledWarning(log);
    for (const name of Object.keys(OPERATIONS) as OperationName[]) {
      const handler = (SESSION_HANDLERS[name] ?? role.handlers[name]) as Route['handler'];
      const sessionlessHandler = role.sessionlessHandlers?.[name] as Route['handler'];
      const operation = OPERATIONS[name];
      this.routes[operation.number] = {
        operation,
        handler,
        sessionlessHandler,
        isAboutSessions: name in SESSION_HANDLERS,
      };
    }
  }

  /** A COMPOUND that waits for nothing is answered before this returns. */
  serve(call: Call): Eventually<void> {
    if (call.procedure !== COMPOUND_PROCEDURE) throw new RpcRefusal({ kind: 'procedureUnavailable' });
    const { tag, minorVersion, operations } = compoundHeader.decode(call.args);
    if (operations * 4 > call.args.remaining) throw new XdrError('there are fewer operations than announced');
    const compound = new Compound(call, minorVersion, operations, this.gss?.identities);
    const context = this.role.begin(compound);
    const isSpoken = minorVersion === 0 ? this.role.sessionlessHandlers : minorVersion in LAST_OPERATION;
    const run = (): Eventually<void> =>
      this.proceed(compound, context, new CompoundReply(compound, tag, isSpoken ? 'OK' : 'MINOR_VERS_MISMATCH'));
    return minorVersion > 0 ? run() : this.replays.serve(call, () => andThen(run(), () => compound.isIrreversible));
  }

  private proceed(compound: Compound, context: Context, reply: CompoundReply): Eventually<void> {
    while (reply.wantsMore) {
      const running = this.step(compound, context, reply);
      if (running) return running.then(() => this.proceed(compound, context, reply));
    }
    const settling = this.role.beforeReply?.(context);
    return settling ? settling.then(() => this.finish(compound, reply)) : this.finish(compound, reply);
  }

  private finish(compound: Compound, reply: CompoundReply): void {
    reply.finish();
    this.role.statistics.answered(compound.mainOperation, performance.now() - compound.startedAtMs);
  }

  /** Runs the next operation, and writes its result. */
  private step(compound: Compound, context: Context, reply: CompoundReply): Promise<void> | undefined {
    let number = ILLEGAL_OPERATION;
    const fail = (error: unknown): void => {
      const known = this.asNfsError(error, number);
      const failure = compound.minorVersion === 0 ? asMinorVersion0(known, number) : known;
      reply.fail(number, this.routes[number]?.operation, failure);
      this.role.statistics.failed(number, failure.status);
    };
    try {
      number = this.readNumber(compound);
      compound.mainOperation = moreTelling(compound.mainOperation, number);
      const result = this.start(compound, context, number, this.routes[number]);
      const { operation } = this.routes[number] as Route;
      if (result instanceof Promise) return result.then((value) => this.succeed(reply, operation, value)).catch(fail);
      this.succeed(reply, operation, result);
    } catch (error) {
      fail(error);
    }
    return undefined;
  }

  private succeed(reply: CompoundReply, operation: Operation, result: unknown): void {
    reply.succeed(operation, result);
    this.role.statistics.succeeded(operation.number);
  }

  private readNumber({ call, minorVersion }: Compound): number {
    const number = call.args.u32();
    if (number < FIRST_OPERATION || number > (LAST_OPERATION[minorVersion] ?? 0)) throw new NfsError('OP_ILLEGAL');
    return number;
  }

  private start(compound: Compound, context: Context, number: number, route: Route | undefined): Eventually<unknown> {
    if (compound.minorVersion === 0) {
      const { host } = compound.call.connection.remote;
      if (!limits.allows('maxOperations', compound.index + 1, host)) throw new NfsError('TOO_MANY_OPS');
    } else if (compound.index === 0 && number !== OPERATIONS.SEQUENCE.number) {
      if (!SESSIONLESS.has(number)) throw new NfsError('OP_NOT_IN_SESSION');
      if (compound.operationCount > 1) throw new NfsError('NOT_ONLY_OP');
    }
    if (compound.sequenced?.isRetry) throw new NfsError('RETRY_UNCACHED_REP');
    const handler = compound.minorVersion === 0 ? route?.sessionlessHandler : route?.handler;
    if (!route || !handler) throw new NfsError('NOTSUPP');
    const args = route.operation.args.decode(compound.call.args);
    if (IRREVERSIBLE.has(number)) {
      compound.requireReplyRoom(LARGEST_IRREVERSIBLE_RESULT_BYTES);
      compound.isIrreversible = true;
    }
    if (!route.isAboutSessions) return handler(context, args);
    const { registry, role, gss, warnOfClient: warn } = this;
    return handler({ compound, registry, identity: role.identity, gss, warn }, args);
  }

  private asNfsError(error: unknown, operation: number): NfsError {
    if (error instanceof NfsError) return error;
    if (error instanceof XdrError) return new NfsError('BADXDR');
    this.warn({ err: error, operation }, 'an operation failed unexpectedly');
    return new NfsError('SERVERFAULT');
  }
}
