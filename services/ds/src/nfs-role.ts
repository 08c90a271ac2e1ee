/** The data server's side of NFS (RFC 8881 §13.6 and RFC 7862 §3.3.1). */
import { advisedRange, type Door, type Filehandles, type FileId, type Origin } from '@weft/cluster';
import { type Args, dataBytesIn, isSpecialStateid, NfsError, type Result, type Stateid, securityOf } from '@weft/nfs';
import type { Compound, Handlers, Traffic } from '@weft/nfs-server';
import { andThen, type Eventually } from '@weft/runtime';
import type { DataPath } from './data-path.ts';
import type { Io } from './permits.ts';
import type { RangePath } from './range-path.ts';

export interface Services {
  readonly handles: Filehandles;
  readonly data: DataPath;
  readonly ranges: RangePath;
  readonly traffic: Traffic;
}

export class Context {
  current: FileId | undefined;
  private readonly origin: Origin;

  constructor(
    readonly services: Services,
    readonly compound: Compound,
    door: Door,
  ) {
    this.origin = door.admit(compound.call);
  }

  get file(): FileId {
    if (this.current === undefined) throw new NfsError('NOFILEHANDLE');
    return this.current;
  }

  /** RFC 8881 §13.9.1 */
  io(stateid: Stateid): Io {
    const { file, compound, origin } = this;
    const { call, client } = compound;
    if (stateid.seqid !== 0 || isSpecialStateid(stateid)) throw new NfsError('BAD_STATEID');
    const requester = {
      kind: 'client',
      stateid: stateid.other,
      owner: client.owner,
      machine: client.machine,
      origin,
      credential: call.credential,
    } as const;
    return { call, file, requester };
  }
}

function read(context: Context, { stateid, offset, count }: Args<'READ'>): Eventually<Result<'READ'>> {
  const { data, traffic } = context.services;
  return andThen(data.read(context.io(stateid), offset, context.compound.readableCount(count)), (result) => {
    traffic.readBytes += result.data.length;
    return result;
  });
}

async function readPlus(context: Context, { stateid, offset, count }: Args<'READ_PLUS'>): Promise<Result<'READ_PLUS'>> {
  const { services, compound } = context;
  const io = context.io(stateid);
  const result = await services.ranges.read(io, offset, io.call.borrow(compound.readableCount(count, 'READ_PLUS')));
  services.traffic.readBytes += dataBytesIn(result.segments);
  return result;
}

async function advise(context: Context, args: Args<'IO_ADVISE'>): Promise<Result<'IO_ADVISE'>> {
  const range = advisedRange(args);
  await context.services.ranges.advise(context.io(args.stateid), range.advice, range);
  return range;
}

async function write(context: Context, args: Args<'WRITE'>): Promise<Result<'WRITE'>> {
  const { data, traffic } = context.services;
  const result = await data.write(context.io(args.stateid), args);
  traffic.writtenBytes += result.count;
  return result;
}

export const HANDLERS: Handlers<Context> = {
  COMMIT: ({ services, file }) => services.data.commit(file),
  IO_ADVISE: advise,
  PUTFH(context, { filehandle }) {
    context.current = context.services.handles.fileOf(filehandle);
  },
  READ: read,
  READ_PLUS: readPlus,
  /** Not in §13.6, but Linux sends it, and takes NOTSUPP for a lost lease. */
  RECLAIM_COMPLETE() {},
  SECINFO_NO_NAME(context, { of }) {
    if (context.file && of === 'parent') throw new NfsError('NOENT');
    context.current = undefined;
    // The flavours of a file's export are the metadata server's to tell, and it checks them at each grant.
    return [securityOf(context.compound.call.flavor)];
  },
  WRITE: write,
};
