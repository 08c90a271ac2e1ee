/** NFSv3's I/O, all of which passes through the metadata server. */
import type { FileId } from '@weft/cluster';
import { ALL_ONES, NfsError } from '@weft/nfs';
import type { Args3, Result3 } from '@weft/nfs3';
import { affordablePayloadBytes, MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { minOf } from '@weft/runtime';
import type { StripedFile } from '../data/relay.ts';
import { findInode, requireRegularFile } from '../namespace/inode.ts';
import { fileOf, freshAttributes, storedAttributes } from './attributes.ts';
import type { Request3 } from './front.ts';
import { mayUse, requireRight } from './rights.ts';

/** RFC 1813 §3.3.6. The attributes come first, so that they never vouch for more than the bytes have. */
export async function read(request: Request3, { handle, offset, count }: Args3<'READ'>): Promise<Result3<'READ'>> {
  const { services, call } = request;
  const file = fileOf(request, handle);
  requireRight(request, file, 'read');
  const into = call.borrow(Number(minOf(BigInt(Math.min(count, affordablePayloadBytes())), ALL_ONES - offset)));
  await services.coupling.refresh(file);
  const attributes = storedAttributes(request, file);
  const { eof, data } = await services.relay.read(striped(request, file), offset, into);
  return { attributes, count: data.length, eof, data };
}

/** RFC 1813 §3.3.7 */
export async function write(request: Request3, args: Args3<'WRITE'>): Promise<Result3<'WRITE'>> {
  const { services, user } = request;
  const { setter, coupling, relay } = services;
  const file = fileOf(request, args.handle);
  if (args.count > args.data.length) throw new NfsError('INVAL');
  const data = args.data.subarray(0, Math.min(args.count, MAX_PAYLOAD_BYTES));
  const start = () => coupling.accountFor(file, () => relay.write(striped(request, file), { ...args, data }));
  const { before, result } = await setter.whenWritable(
    user,
    file,
    () => requireRight(request, file, 'write'),
    start,
    data.length > 0,
  );
  if (args.stability !== 'unstable' && result.count > 0) noteFlush(request, file);
  return { ...result, file: { before, after: storedAttributes(request, file) } };
}

/** RFC 1813 §3.3.21. It covers the whole file, whatever the range. */
export async function commit(request: Request3, { handle }: Args3<'COMMIT'>): Promise<Result3<'COMMIT'>> {
  const { coupling, relay, namespace } = request.services;
  const file = fileOf(request, handle);
  await coupling.refresh(file);
  const inode = namespace.inode(file);
  const { verifier } = await relay.commit(striped(request, file), inode.size);
  if (mayUse(request.user, inode, 'write')) noteFlush(request, file);
  return { verifier, file: { before: undefined, after: await freshAttributes(request, file) } };
}

function striped({ services }: Request3, id: FileId): StripedFile {
  return { id, firstSlot: requireRegularFile(services.namespace.inode(id)).firstSlot };
}

/** NFSv3 has no close. A client flushes when it closes, so that is what the change feed tells of. */
function noteFlush(request: Request3, file: FileId): void {
  const { store } = request.services;
  if (!store.witness || !findInode(store, file)) return;
  store.transact((transaction) => {
    transaction.event = { kind: 'closedAfterWriting', file };
  });
}
