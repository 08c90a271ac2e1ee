import { NfsError } from '@weft/nfs';
import { LOCK_MANAGER, MOUNT } from '@weft/nfs3';
import { callByDatagram, connect, requestOf } from '@weft/rpc';
import { call3 } from '../../support/nfs3.ts';
import { Scope } from '../../support/scope.ts';
import { ROOT } from './clients.ts';

const UNCHANGED = { kind: 'unchanged' };

export const toSet = (given = {}) => ({ accessTime: UNCHANGED, modifyTime: UNCHANGED, ...given });

export function byDatagram(server, protocol, name, args, { localAddress = undefined, timeoutMs = 10_000 } = {}) {
  return callByDatagram(server, { ...requestOf(protocol, name, args), credential: ROOT, timeoutMs }, localAddress);
}

/** A client whose calls resolve to their results, or reject with an `NfsError` that has NFSv3's status. */
export async function mount3(cluster, { credential = ROOT, localAddress = undefined } = {}) {
  const connection = await connect(cluster, { localAddress });
  Scope.current.defer(() => connection.close());
  const { handle: root } = await connection.call({ ...requestOf(MOUNT, 'MNT', '/'), credential });
  async function call(name, args, xid = undefined) {
    const { status, result } = await call3(connection, name, args, { credential, xid });
    if (status !== 'OK') throw new NfsError(status);
    return result;
  }
  const place = (name) => ({ directory: root, name });
  return {
    ...{ connection, root, call, place },
    create: (name, given = { mode: 0o644 }) =>
      call('CREATE', { place: place(name), how: { kind: 'guarded', attributes: toSet(given) } }),
    write: ({ handle }, text, offset = 0n) =>
      call('WRITE', { handle, offset, count: text.length, stability: 'fileSync', data: Buffer.from(text) }),
  };
}

/** Calls the lock manager over UDP, as the host `host`. Each call resolves to its status. */
export function lockHost(server, host, localAddress = undefined) {
  const call = (name, args) => byDatagram(server, LOCK_MANAGER, name, { cookie: '', ...args }, { localAddress });
  const lockOf = ({ handle }, range) => ({ host, handle, ownerName: '', process: 7, offset: 0n, length: 0n, ...range });
  const common = { blocks: false, isExclusive: true, reclaim: false, hostState: 1 };
  const ask =
    (name) =>
    async (file, { range = {}, ...given } = {}) =>
      (await call(name, { ...common, lock: lockOf(file, range), ...given }))?.status;
  const share =
    (name) =>
    async ({ handle }, modes) =>
      (await call(name, { host, handle, ownerName: 's', reclaim: false, ...modes })).status;
  return {
    ...{ call, lock: ask('LOCK'), lockByMessage: ask('LOCK_MSG'), unlock: ask('UNLOCK'), cancel: ask('CANCEL') },
    ...{ share: share('SHARE'), unshare: share('UNSHARE') },
    test: async (file) => (await call('TEST', { ...common, lock: lockOf(file, {}) })).outcome,
  };
}
