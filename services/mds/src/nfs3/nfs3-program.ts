import type { Caller } from '@weft/cluster';
import { hasStatus, NfsError, type Status } from '@weft/nfs';
import {
  type Args3,
  NFS3,
  type Outcome3,
  type Procedure3,
  type Result3,
  STATUS3_NUMBERS,
  type Status3,
} from '@weft/nfs3';
import { type Call, type Channel, type ProcedureHandlers, type Program, programOf, ReplayCache } from '@weft/rpc';
import { type Eventually, sleep, throttledWarning } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { type Pass, requireWritable } from '../exports/exports.ts';
import { outlasting } from '../state/contention.ts';
import {
  access,
  describeFileSystem,
  describeNames,
  describeSpace,
  getAttributes,
  setAttributes,
} from './attributes.ts';
import { callerOf, type Front, guarded, type Request3 } from './front.ts';
import { commit, read, write } from './io.ts';
import { readDirectory, readDirectoryPlus } from './listing.ts';
import { create, link, lookup, makeDirectory, makeNode, makeSymlink, readLink, remover, rename } from './names.ts';

/** A call waits this long for grace or for a recall. After that it gets JUKEBOX, on which a client waits by itself. */
export const PATIENCE_MS = 10_000;
const GRACE_POLL_MS = 100;

export const PROCEDURES: {
  readonly [Name in Procedure3]: (request: Request3, args: Args3<Name>) => Eventually<Result3<Name>>;
} = {
  GETATTR: getAttributes,
  SETATTR: setAttributes,
  LOOKUP: lookup,
  ACCESS: access,
  READLINK: readLink,
  READ: read,
  WRITE: write,
  CREATE: create,
  MKDIR: makeDirectory,
  SYMLINK: makeSymlink,
  MKNOD: makeNode,
  REMOVE: remover(false),
  RMDIR: remover(true),
  RENAME: rename,
  LINK: link,
  READDIR: readDirectory,
  READDIRPLUS: readDirectoryPlus,
  FSSTAT: describeSpace,
  FSINFO: describeFileSystem,
  PATHCONF: describeNames,
  COMMIT: commit,
};

const IRREVERSIBLE = new Set('SETATTR WRITE CREATE MKDIR SYMLINK MKNOD REMOVE RMDIR RENAME LINK'.split(' '));

interface Handles {
  readonly handle?: Bytes;
  readonly directory?: Bytes;
  readonly place?: Handles;
  readonly from?: Handles;
  readonly to?: Handles;
}

function handlesIn({ handle, directory, place, from, to }: Handles): Bytes[] {
  return [place?.directory, to?.directory, from?.directory, directory, handle].filter((each) => each !== undefined);
}

type Failure = Exclude<Status3, 'OK'>;

const RENAMED: Partial<Record<Status, Failure>> = {
  DELAY: 'JUKEBOX',
  GRACE: 'JUKEBOX',
  LOCKED: 'ACCESS',
  BADCHAR: 'ACCESS',
  NOT_SAME: 'NOT_SYNC',
  SYMLINK: 'INVAL',
  WRONG_TYPE: 'INVAL',
};

/** NFSv3 (RFC 1813). This is the one place where errors become its statuses. */
export function nfs3Program(front: Front): Program<Channel> {
  const { services, door, host } = front;
  const warn = throttledWarning(host.log);
  const replays = new ReplayCache();
  const guard = guarded(front, 'V3_');

  function failureOf(error: unknown, name: string): Failure {
    if (error instanceof NfsError)
      return RENAMED[error.status] ?? (error.status in STATUS3_NUMBERS ? (error.status as Failure) : 'IO');
    warn({ err: error, procedure: name }, 'an operation failed unexpectedly');
    return 'SERVERFAULT';
  }

  /** Every handle must be in an export of the caller's. It acts by the rule of the first. */
  function requestFor(caller: Caller, name: Procedure3, args: unknown, call: Call<Channel>): Request3 {
    const { handles, namespace, exports, stranger } = services;
    const [pass] = handlesIn(args as Handles).map((handle) => {
      const file = handles.fileOf(handle);
      namespace.inode(file);
      const standing = exports.standing(caller, file);
      if (typeof standing !== 'string') return standing;
      exports.noteRefusal(caller, standing);
      throw new NfsError(exports.passByAddress(caller, file) ? 'ACCESS' : 'STALE');
    }) as [Pass];
    if (IRREVERSIBLE.has(name)) requireWritable(pass);
    return { ...caller, ...pass, services, call, client: stranger };
  }

  async function answer(name: Procedure3, args: unknown, call: Call<Channel>): Promise<Outcome3<unknown>> {
    const caller = callerOf(front, call);
    const procedure = PROCEDURES[name] as (request: Request3, args: unknown) => unknown;
    for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(GRACE_POLL_MS)) {
      try {
        // A client that has hung up sends the call again, and this copy must not land after that one.
        const attempt = () =>
          call.connection.isClosed
            ? Promise.reject(new NfsError('DELAY'))
            : procedure(requestFor(caller, name, args, call), args);
        return { status: 'OK', result: await outlasting(deadline - performance.now(), attempt) };
      } catch (error) {
        if (hasStatus(error, 'GRACE') && performance.now() < deadline) continue;
        const status = failureOf(error, name);
        services.statistics.refused(`V3_${name}`, status);
        return { status };
      }
    }
  }

  const names = Object.keys(PROCEDURES) as Procedure3[];
  const handlers = Object.fromEntries(
    names.map((name) => [name, (args: unknown, call: Call<Channel>) => answer(name, args, call)]),
  );
  const program = programOf(NFS3, handlers as ProcedureHandlers<typeof NFS3>, (name, call, run) => {
    door.admit(call);
    if (!IRREVERSIBLE.has(name)) return guard(name, call, run);
    return replays.serve(call, async () => {
      const mark = call.reply.mark();
      await guard(name, call, run);
      return call.reply.wordAt(mark) !== STATUS3_NUMBERS.JUKEBOX;
    });
  });
  return { ...program, isRationed: true };
}
