import type { Client } from '@weft/nfs-server';
import type { User } from '@weft/rpc';
import type { Link } from '../namespace/links.ts';
import type { Services } from '../services.ts';
import { inodes } from '../store/schema.ts';

interface Caller {
  readonly services: Services;
  readonly client: Client;
  readonly user: User;
}

/** Makes a change that takes names away, unless another client could still open a file by one of them (RFC 8881 §10.4.4). */
export function changingNames<T>({ services, client, user }: Caller, links: readonly Link[], change: () => T): T {
  const { namespace, delegations, delegationRecalls, store } = services;
  if (delegations.isEmpty) return change();
  const files = links.flatMap((link) => namespace.find(user, link) ?? []);
  for (const file of files) delegationRecalls.requireNone(client, file, 'write');
  const result = change();
  for (const file of files) {
    // The caller's own delegation would keep a removed file's space.
    const own = delegations.find(client, file);
    if (own && store.get(inodes, file)?.links === 0) void delegationRecalls.recall(own);
  }
  return result;
}
