import type { FileId } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import type { User } from '@weft/rpc';
import { requireRegularFile } from '../namespace/inode.ts';
import { actsAsOwner, type Guarded, mayTransfer } from '../namespace/permissions.ts';
import type { Request3 } from './front.ts';

/** With no opens, the server cannot tell what an owner had before a `chmod`, so an owner may always (RFC 1813 §4.4). */
export function mayUse(user: User, file: Guarded, mode: 'read' | 'write'): boolean {
  return actsAsOwner(user, file) || mayTransfer(user, file, mode);
}

export function requireRight({ services, call, client, user }: Request3, file: FileId, mode: 'read' | 'write'): void {
  if (!mayUse(user, requireRegularFile(services.namespace.inode(file)), mode)) throw new NfsError('ACCESS');
  services.rights.requireUnreserved(
    client,
    file,
    mode,
    services.hostLocks.sharesFrom(call.connection.remote.host, file),
  );
}
