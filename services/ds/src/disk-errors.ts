import { NfsError } from '@weft/nfs';
import { errorCode, errorMessage, type Logger, throttledWarning } from '@weft/runtime';

/** Returns the function that gives the status for a failure of the disk. */
export function diskErrors(log: Logger): (error: unknown) => NfsError {
  const warn = throttledWarning(log);
  return (error) => {
    if (error instanceof NfsError) return error;
    const code = errorCode(error);
    if (code === 'ENOSPC' || code === 'EDQUOT') return new NfsError('NOSPC');
    if (code === 'EFBIG') return new NfsError('FBIG');
    warn({ cause: errorMessage(error) }, 'the disk failed a request');
    return new NfsError('IO');
  };
}
