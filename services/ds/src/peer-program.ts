import {
  PEER_PROCEDURES,
  PEER_PROGRAM,
  PEER_VERSION,
  type PeerArgs,
  type PeerProcedure,
  type PeerResult,
} from '@weft/cluster';
import { type Operation, status } from '@weft/nfs';
import { type ClusterKey, Gatekeeper } from '@weft/proto';
import { type Call, type Connection, type Program, RpcRefusal } from '@weft/rpc';
import type { Eventually, Logger } from '@weft/runtime';
import type { Follower } from './copies/follower.ts';
import type { DataPath, Io } from './data-path.ts';
import { diskErrors } from './disk-errors.ts';
import type { ComponentStore } from './store/component-store.ts';

interface Served {
  readonly data: DataPath;
  readonly store: ComponentStore;
  readonly follower: Follower;
}

type PeerHandlers = { [Name in PeerProcedure]: (call: Call, args: PeerArgs<Name>) => Eventually<PeerResult<Name>> };

const NAMES = new Map(
  Object.entries(PEER_PROCEDURES).map(([name, { number }]) => [number as number, name as PeerProcedure]),
);

/** Serves the peer channel. */
export class PeerProgram implements Program {
  readonly number = PEER_PROGRAM;
  readonly version = PEER_VERSION;
  private readonly authenticated = new WeakSet<Connection>();
  private readonly handlers: PeerHandlers;
  private readonly statusOf: ReturnType<typeof diskErrors>;

  constructor(key: ClusterKey, { data, store, follower }: Served, log: Logger) {
    this.statusOf = diskErrors(log);
    const gatekeeper = new Gatekeeper(key);
    const io = (call: Call, { file, attachment }: PeerArgs<'COMMIT'>): Io => ({
      call,
      file,
      requester: { kind: 'mds', attachment },
    });
    this.handlers = {
      CHALLENGE: (_, { nonce }) => gatekeeper.challenge(nonce),
      AUTHENTICATE: ({ connection }, { token }) => {
        if (!gatekeeper.admits(token)) throw new RpcRefusal({ kind: 'authError', why: 'badCredential' });
        this.authenticated.add(connection);
      },
      READ: (call, args) => data.read(io(call, args), args.offset, args.count),
      WRITE: (call, args) => data.write(io(call, args), args),
      COMMIT: (_, { file }) => data.commit(file),
      BEGIN: (call, args) => follower.begin(call, args),
      PING() {},
      COPY_WRITE: (call, args) => follower.write(call, args),
      COPY_COMMIT: (_, { file }) => store.commit(file),
      COPY_SHORTEN: (call, args) => follower.shorten(call, args),
      COPY_LIST: (call, args) => follower.list(call, args),
      COPY_SURVEY: (call, args) => follower.survey(call, args),
      COPY_FLUSH: (call, args) => follower.flush(call, args),
      COPY_SETTLE: (call, args) => follower.settle(call, args),
    };
  }

  async serve(call: Call): Promise<void> {
    const name = NAMES.get(call.procedure);
    if (!name) throw new RpcRefusal({ kind: 'procedureUnavailable' });
    const isHandshake = name === 'CHALLENGE' || name === 'AUTHENTICATE';
    if (!isHandshake && !this.authenticated.has(call.connection))
      throw new RpcRefusal({ kind: 'authError', why: 'tooWeak' });

    const procedure: Operation = PEER_PROCEDURES[name];
    const handler = this.handlers[name] as (call: Call, args: unknown) => unknown;
    const args = procedure.args.decode(call.args);
    try {
      const result = await handler(call, args);
      status.encode(call.reply, 'OK');
      procedure.result.encode(call.reply, result);
    } catch (error) {
      if (error instanceof RpcRefusal) throw error;
      status.encode(call.reply, this.statusOf(error).status);
    }
  }
}
