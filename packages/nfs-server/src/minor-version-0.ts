import { NfsError, OPERATIONS, type Status } from '@weft/nfs';

type Failure = Exclude<Status, 'OK'>;

/** What NFSv4.0 says in place of statuses that came later. */
const EARLIER: Partial<Record<Failure, Failure>> = {
  BADSESSION: 'EXPIRED',
  DELEG_REVOKED: 'BAD_STATEID',
  REP_TOO_BIG: 'RESOURCE',
  TOO_MANY_OPS: 'RESOURCE',
  WRONG_TYPE: 'INVAL',
};

const { LOOKUP, LOOKUPP, OPEN } = OPERATIONS;
const KNOW_SYMLINK = new Set<number>([LOOKUP.number, LOOKUPP.number, OPEN.number]);

/** RFC 7530 §13.2 */
export function asMinorVersion0(error: NfsError, operation: number): NfsError {
  if (error.status === 'SYMLINK' && !KNOW_SYMLINK.has(operation)) {
    const wantsDirectory = operation === OPERATIONS.LINK.number || operation === OPERATIONS.SECINFO.number;
    return new NfsError(wantsDirectory ? 'NOTDIR' : 'INVAL');
  }
  const earlier = EARLIER[error.status];
  return earlier ? new NfsError(earlier) : error;
}
