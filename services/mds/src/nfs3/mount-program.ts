import { NfsError } from '@weft/nfs';
import { MOUNT } from '@weft/nfs3';
import { AUTH_NONE, AUTH_SYS, type Channel, type ProcedureHandlers, type Program, programOf } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import { walk } from '../namespace/walk.ts';
import { type Front, guarded } from './front.ts';

/** The list is only for people, and must fit a datagram. */
const MOST_LISTED_BYTES = 32_768;
const FAILURES = ['NOENT', 'ACCESS', 'NOTDIR', 'NAMETOOLONG'] as const;

/** MOUNT (RFC 1813 §5). Any directory can be mounted. The list of mounts begins anew with each term. */
export function mountProgram(front: Front): Program<Channel> {
  const { services, policy } = front;
  let mounts: { host: Bytes; path: Bytes }[] = [];
  const drop = (host: string, path?: Bytes): void => {
    mounts = mounts.filter((each) => each.host !== host || (path !== undefined && each.path !== path));
  };
  const handlers: ProcedureHandlers<typeof MOUNT> = {
    MNT(path, call) {
      const user = policy.admit(call);
      try {
        const directory = walk(services.namespace, user, path);
        if (services.namespace.inode(directory).type !== 'directory') return { kind: 'NOTDIR' };
        const { host } = call.connection.remote;
        drop(host, path);
        const listedBytes = mounts.reduce((sum, each) => sum + each.host.length + each.path.length + 20, 0);
        if (listedBytes < MOST_LISTED_BYTES) mounts.push({ host, path });
        return { kind: 'OK', handle: services.handles.handleOf(directory), flavors: [AUTH_SYS, AUTH_NONE] };
      } catch (error) {
        if (!(error instanceof NfsError)) throw error;
        return {
          kind: error.status === 'SYMLINK' ? 'NOTDIR' : (FAILURES.find((each) => each === error.status) ?? 'INVAL'),
        };
      }
    },
    DUMP: () => mounts,
    UMNT: (path, { connection }) => drop(connection.remote.host, path),
    UMNTALL: (_, { connection }) => drop(connection.remote.host),
    EXPORT: () => [{ path: '/', clients: policy.rules.allow }],
  };
  return programOf(MOUNT, handlers, guarded(front, 'MOUNT_'));
}
