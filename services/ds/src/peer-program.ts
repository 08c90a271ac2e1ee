import {
  PEER_PROCEDURES,
  PEER_PROGRAM,
  PEER_VERSION,
  type PeerArgs,
  PeerGate,
  type PeerProcedure,
  type PeerResult,
} from '@weft/cluster';
import { NfsError, type Operation, status } from '@weft/nfs';
import type { ClusterKey } from '@weft/proto';
import { type Call, type Connection, MAX_PAYLOAD_BYTES, type Program, RpcRefusal } from '@weft/rpc';
import { defined, type Eventually, type Logger } from '@weft/runtime';
import type { Inventory } from './check/inventory.ts';
import type { Follower } from './copies/follower.ts';
import type { DataPath } from './data-path.ts';
import { diskErrors } from './disk-errors.ts';
import type { Filler } from './fill/filler.ts';
import type { Io } from './permits.ts';
import type { RangePath } from './range-path.ts';
import type { ComponentStore } from './store/component-store.ts';

/** The parts of a server that has joined its cluster. */
export interface Served {
  readonly data: DataPath;
  readonly ranges: RangePath;
  readonly filler: Filler;
  readonly store: ComponentStore;
  readonly follower: Follower;
  check(call: Call, args: PeerArgs<'CHECK'>): Promise<PeerResult<'CHECK'>>;
}

type PeerHandlers = { [Name in PeerProcedure]: (call: Call, args: PeerArgs<Name>) => Eventually<PeerResult<Name>> };

const NAMES = new Map(
  Object.entries(PEER_PROCEDURES).map(([name, { number }]) => [number as number, name as PeerProcedure]),
);

/** Serves the peer channel. */
export class PeerProgram implements Program {
  readonly number = PEER_PROGRAM;
  readonly version = PEER_VERSION;
  /** Until it is set, the server tells only who it is and what it holds. */
  served: Served | undefined;
  /** Every authenticated connection has one. */
  private readonly inventories = new WeakMap<Connection, Inventory>();
  private readonly handlers: PeerHandlers;
  private readonly statusOf: ReturnType<typeof diskErrors>;

  constructor(key: ClusterKey, newInventory: () => Inventory, log: Logger) {
    this.statusOf = diskErrors(log);
    const gate = new PeerGate(key);
    const io = (call: Call, { file, attachment }: PeerArgs<'COMMIT'>): Io => ({
      call,
      file,
      requester: { kind: 'mds', attachment },
    });
    const inventoryOf = ({ connection }: Call): Inventory => defined(this.inventories.get(connection), 'an inventory');
    const served = (): Served => {
      if (!this.served) throw new NfsError('DELAY');
      return this.served;
    };
    this.handlers = {
      CHALLENGE: ({ connection }, { nonce }) => gate.challenge(connection, nonce),
      AUTHENTICATE: ({ connection }, { token }) => {
        gate.admit(connection, token);
        this.inventories.set(connection, newInventory());
      },
      READ: (call, args) => served().data.read(io(call, args), args.offset, args.count),
      WRITE: (call, args) => served().data.write(io(call, args), args),
      COMMIT: (_, { file }) => served().data.commit(file),
      READ_PLUS: (call, args) =>
        served().ranges.read(io(call, args), args.offset, call.borrow(Math.min(args.count, MAX_PAYLOAD_BYTES))),
      SEEK: (call, args) => served().ranges.seek(io(call, args), args),
      EDIT: (call, args) => served().ranges.edit(io(call, args), args.kind, args),
      ADVISE: (call, args) => served().ranges.advise(io(call, args), args.advice, args),
      MEASURE: (_, args) => served().ranges.measure(args),
      FILL: (call, args) => served().filler.fill(io(call, args), args),
      BEGIN: (call, args) => served().follower.begin(call, args),
      PING() {},
      COPY_WRITE: (call, args) => served().follower.write(call, args),
      COPY_EDIT: (call, args) => served().follower.edit(call, args),
      COPY_COMMIT: (_, { file }) => served().store.commit(file),
      COPY_SHORTEN: (call, args) => served().follower.shorten(call, args),
      COPY_LIST: (call, args) => served().follower.list(call, args),
      COPY_SURVEY: (call, args) => served().follower.survey(call, args),
      COPY_STAMP: (call, args) => served().follower.stamp(call, args),
      COPY_PACE: (_, args) => served().follower.pace(args),
      COPY_FLUSH: (call, args) => served().follower.flush(call, args),
      COPY_SETTLE: (call, args) => served().follower.settle(call, args),
      IDENTIFY: (call) => inventoryOf(call).identify(),
      INVENTORY: (call, args) => inventoryOf(call).list(args),
      CHECK: (call, args) => served().check(call, args),
      COPY_EXAMINE: (call, args) => served().follower.examine(call, args),
      COPY_READ: (call, args) => served().follower.read(call, args),
    };
  }

  async serve(call: Call): Promise<void> {
    const name = NAMES.get(call.procedure);
    if (!name) throw new RpcRefusal({ kind: 'procedureUnavailable' });
    const isHandshake = name === 'CHALLENGE' || name === 'AUTHENTICATE';
    if (!isHandshake && !this.inventories.has(call.connection))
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
