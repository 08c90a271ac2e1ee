import { type Caller, type FileId, ROOT_ID } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import { MOUNT } from '@weft/nfs3';
import {
  AUTH_NONE,
  AUTH_SYS,
  type Channel,
  type Flavor,
  type ProcedureHandlers,
  type Program,
  programOf,
} from '@weft/rpc';
import { type Bytes, bytesOfBuffer } from '@weft/xdr';
import { clientsOf, judge } from '../exports/rules.ts';
import { componentName } from '../namespace/component-name.ts';
import type { Services } from '../services.ts';
import { callerOf, type Front, guarded } from './front.ts';

/** The lists are only for people, and must fit a datagram. */
const MOST_LISTED_BYTES = 32_768;
const FAILURES = ['NOENT', 'ACCESS', 'NOTDIR', 'NAMETOOLONG'] as const;
/** Those of Kerberos are from RFC 2623 §4.2. */
const FLAVOR_NUMBERS: Record<Flavor, number> = {
  none: AUTH_NONE,
  sys: AUTH_SYS,
  krb5: 390_003,
  krb5i: 390_004,
  krb5p: 390_005,
};

/** MOUNT (RFC 1813 §5). Any directory in an export can be mounted. The list of mounts begins anew with each term. */
export function mountProgram(front: Front): Program<Channel> {
  const { services, exportTable } = front;
  let mounts: { host: Bytes; path: Bytes }[] = [];
  const drop = (host: string, path?: Bytes): void => {
    mounts = mounts.filter((each) => each.host !== host || (path !== undefined && each.path !== path));
  };
  const handlers: ProcedureHandlers<typeof MOUNT> = {
    MNT(path, call) {
      const caller = callerOf(front, call);
      try {
        const directory = follow(services, caller, path);
        if (services.namespace.inode(directory).type !== 'directory') return { kind: 'NOTDIR' };
        const { host } = call.connection.remote;
        drop(host, path);
        const listedBytes = mounts.reduce((sum, each) => sum + each.host.length + each.path.length + 20, 0);
        if (listedBytes < MOST_LISTED_BYTES) mounts.push({ host, path });
        const flavors = services.exports.flavorsFor(caller, directory).map((flavor) => FLAVOR_NUMBERS[flavor]);
        return { kind: 'OK', handle: services.handles.handleOf(directory), flavors };
      } catch (error) {
        if (!(error instanceof NfsError)) throw error;
        return {
          kind: error.status === 'SYMLINK' ? 'NOTDIR' : (FAILURES.find((each) => each === error.status) ?? 'INVAL'),
        };
      }
    },
    // Another host's mounts would give away the names in its exports.
    DUMP: (_, { connection }) =>
      isUndivided() ? mounts : mounts.filter(({ host }) => host === connection.remote.host),
    UMNT: (path, { connection }) => drop(connection.remote.host, path),
    UMNTALL: (_, { connection }) => drop(connection.remote.host),
    EXPORT(_, { connection }) {
      const { exports, within } = exportTable.current;
      const origin = {
        host: connection.remote.host,
        hasReservedPort: true,
        flavor: 'sys',
        encryption: 'none',
      } as const;
      let room = MOST_LISTED_BYTES;
      return exports
        .filter(({ rules }) => judge(rules, within, origin).offered.length > 0)
        .map(({ path, rules }) => ({ path: bytesOfBuffer(Buffer.from(path)), clients: clientsOf(rules, within) }))
        .filter(({ path, clients }) => {
          room -= [path, ...clients].reduce((sum, text) => sum + text.length + 12, 4);
          return room >= 0;
        });
    },
  };
  const isUndivided = (): boolean =>
    exportTable.current.exports.every(({ path, rules }) => path === '/' && rules.length === 1);
  return programOf(MOUNT, handlers, guarded(front, 'MOUNT_'));
}

function follow(services: Services, caller: Caller, path: Bytes): FileId {
  let file = ROOT_ID;
  for (const name of path.split('/')) if (name !== '' && name !== '.') file = step(services, caller, file, name);
  if (services.exports.passByAddress(caller, file)) return file;
  services.exports.noteRefusal(caller, 'outside');
  throw new NfsError('ACCESS');
}

function step({ namespace, exports }: Services, caller: Caller, directory: FileId, name: Bytes): FileId {
  const standing = exports.standing(caller, directory);
  const isBarred = typeof standing === 'string';
  const link = name === '..' ? undefined : { directory, name: componentName(name) };
  const next = link && isBarred ? exports.wayOn(caller, link) : undefined;
  if (next !== undefined) return next;
  // Where the rules do not take the flavour that MOUNT was called with, they do not take its word for the user either.
  const pass = isBarred ? exports.passByAddress({ ...caller, credential: undefined }, directory) : standing;
  if (!pass) throw new NfsError('ACCESS');
  return link ? namespace.lookup(pass.user, link) : namespace.parent(pass.user, directory);
}
