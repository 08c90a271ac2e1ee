import { NfsError } from '@weft/nfs';
import { errorCode, errorMessage, type Logger, throttledWarning } from '@weft/runtime';

/** Linux's EIO, EBADMSG and EUCLEAN. Node has no name for the last two. */
const DAMAGE_ERRNOS = [-5, -74, -117];

/** Whether a file system says that it cannot read some blocks, or that they make no sense. */
export function isDamage(error: unknown): boolean {
  return DAMAGE_ERRNOS.includes((error as NodeJS.ErrnoException).errno ?? 0);
}

/** Returns the function that gives the status for a failure of the disk. */
export function diskErrors(log: Logger): (error: unknown) => NfsError {
  const warn = throttledWarning(log);
  return (error) => {
    if (error instanceof NfsError) return error;
    const code = errorCode(error);
    if (code === 'ENOSPC' || code === 'EDQUOT') return new NfsError('NOSPC');
    if (code === 'ENOTSUP') return new NfsError('NOTSUPP');
    if (code === 'EFBIG') return new NfsError('FBIG');
    warn({ cause: errorMessage(error) }, 'the disk failed a request');
    return new NfsError('IO');
  };
}
