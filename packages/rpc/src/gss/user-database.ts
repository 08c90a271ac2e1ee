/** The system's users and groups, from wherever nsswitch.conf says. That may be a directory server, so nothing blocks. */
import { constants } from 'node:os';
import { getSystemErrorName, promisify } from 'node:util';
import koffi from 'koffi';
import type { User } from '../messages.ts';
import type { IdKind } from './id-map.ts';

/** A group's entry lists all its members. */
const SCRATCH_BYTES = [4096, 256 * 1024, 16 * 1024 * 1024];
const MAX_GROUPS = 65_536;

export interface Account {
  readonly name: string;
  readonly id: number;
  /** Only a user has one. */
  readonly gid: number;
}

function bind() {
  const libc = koffi.load('libc.so.6');
  const lookup = (name: string, key: string) =>
    promisify(libc.func(`int ${name}(${key} key, void *entry, void *scratch, size_t size, _Out_ void **found)`).async);
  return {
    // The entries of users and of groups begin alike.
    entry: koffi.struct({ name: 'const char *', password: 'void *', id: 'uint32_t', gid: 'uint32_t' }),
    user: { byName: lookup('getpwnam_r', 'const char *'), byId: lookup('getpwuid_r', 'uint32_t') },
    group: { byName: lookup('getgrnam_r', 'const char *'), byId: lookup('getgrgid_r', 'uint32_t') },
    groupsOf: promisify(
      libc.func('int getgrouplist(const char *user, uint32_t gid, void *groups, _Inout_ int *count)').async,
    ),
  };
}

let bound: ReturnType<typeof bind> | undefined;

function libc(): ReturnType<typeof bind> {
  bound ??= bind();
  return bound;
}

/** Rejects when the database cannot tell. */
export async function findAccount(kind: IdKind, key: string | number): Promise<Account | undefined> {
  const lookup = libc()[kind][typeof key === 'string' ? 'byName' : 'byId'];
  let errno = 0;
  for (const size of SCRATCH_BYTES) {
    const [entry, scratch, found] = [Buffer.alloc(128), Buffer.allocUnsafeSlow(size), [null]];
    errno = await lookup(key, entry, scratch, size, found);
    if (errno === constants.errno.ERANGE) continue;
    if (errno !== 0 && errno !== constants.errno.ENOENT) break;
    const account: Account | undefined = found[0] ? koffi.decode(entry, libc().entry) : undefined;
    // The name is in `scratch`, which must live until here.
    scratch.fill(0);
    // Directory servers ignore case, but Alice and alice are two principals.
    return typeof key === 'string' && account?.name !== key ? undefined : account;
  }
  throw new Error(`the lookup of a ${kind} failed with ${getSystemErrorName(-errno)}`);
}

export async function findUser(name: string): Promise<User | undefined> {
  const account = await findAccount('user', name);
  if (!account) return undefined;
  const [groups, count]: [Uint32Array, [number]] = [new Uint32Array(MAX_GROUPS), [MAX_GROUPS]];
  await libc().groupsOf(name, account.gid, groups, count);
  return { uid: account.id, gid: account.gid, groups: [...groups.subarray(0, count[0])] };
}
