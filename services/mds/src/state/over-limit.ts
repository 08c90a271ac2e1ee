import { NfsError } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';

/**
 * The error for a client that may have no more of something. NFSv4.1 dropped RESOURCE, so there it is `withSessions`:
 * the nearest status that RFC 8881 §15.2 allows the operation.
 */
export function overLimit({ kind }: Client, withSessions: 'DELAY' | 'NOSPC' | 'LAYOUTUNAVAILABLE'): NfsError {
  return new NfsError(kind === 'sessions' ? withSessions : 'RESOURCE');
}
