/** A fault that the person running Weft can mend. Its message is one line: the cause, then what to do. */
export class SetupError extends Error {}

/** The `ENOENT` of a system error. */
export function errorCode(error: unknown): string | undefined {
  const code = (error as NodeJS.ErrnoException | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** For a value that the surrounding logic guarantees. */
export function defined<T>(value: T | undefined, what: string): T {
  if (value === undefined) throw new Error(`${what} is missing`);
  return value;
}

/** For `.catch(ignore)`, where the failure is reported elsewhere or does not matter. */
export function ignore(): void {}
