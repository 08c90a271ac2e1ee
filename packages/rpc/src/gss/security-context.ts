import {
  CONTINUE_NEEDED,
  check,
  gss,
  input,
  isError,
  KERBEROS_5,
  minorStatus,
  newOutput,
  type Output,
  type Pointer,
  take,
  takeName,
  withName,
} from './library.ts';

/** Mutual authentication, privacy and integrity. RFC 2203 §5.2.2 forbids the library's own checks of sequence. */
const WANTED_FLAGS = 2 | 16 | 32;
const DEFAULT_QUALITY = 0;

/** One turn in the making of a context. */
export interface Turn {
  readonly isComplete: boolean;
  /** For the other end. */
  readonly token: Buffer;
}

/** One end of a GSS-API context. The library's memory is freed when the last holder lets go. */
export class SecurityContext {
  private readonly handle: [Pointer] = [null];
  private holders = 1;

  hold(): void {
    this.holders++;
  }

  release(): void {
    if (--this.holders === 0 && this.handle[0]) gss().deleteContext(minorStatus, this.handle, null);
  }

  accept(keys: Pointer, token: Buffer): Turn {
    return turn((output) =>
      gss().accept(minorStatus, this.handle, keys, input(token), null, null, null, output, null, null, null),
    );
  }

  /** This may ask the KDC for a ticket, and blocks meanwhile. */
  initiate(keys: Pointer, service: string, token: Buffer, moreFlags = 0): Turn {
    return withName({ type: 'principal', text: service }, (target) => {
      const wanted = [target, KERBEROS_5, WANTED_FLAGS | moreFlags, 0, null];
      return turn((output) =>
        gss().initiate(minorStatus, keys, this.handle, ...wanted, input(token), null, output, null, null),
      );
    });
  }

  /** The principals at the two ends of a complete context, and how long its ticket is still good. */
  describe(): { client: string; service: string; seconds: number } {
    const [client, service, seconds]: [[Pointer], [Pointer], [number]] = [[null], [null], [0]];
    check(gss().inquire(minorStatus, this.handle[0], client, service, seconds, null, null, null, null));
    return { client: takeName(client), service: takeName(service), seconds: seconds[0] };
  }

  sign(message: Buffer): Buffer {
    const checksum = newOutput();
    check(gss().sign(minorStatus, this.handle[0], DEFAULT_QUALITY, input(message), checksum));
    return take(checksum);
  }

  verify(message: Buffer, checksum: Buffer): boolean {
    return !isError(gss().verify(minorStatus, this.handle[0], input(message), input(checksum), null));
  }

  /** `into` may hold `message`. */
  encrypt(message: Buffer, into: Buffer): Buffer {
    const [output, isEncrypted] = [newOutput(), [0]];
    check(gss().wrap(minorStatus, this.handle[0], 1, DEFAULT_QUALITY, input(message), isEncrypted, output));
    const token = take(output, into);
    if (!isEncrypted[0]) throw new Error('the Kerberos context cannot encrypt');
    return token;
  }

  /** In place. Undefined for a token that is not genuine, or was only signed. */
  decrypt(token: Buffer): Buffer | undefined {
    const [output, wasEncrypted] = [newOutput(), [0]];
    if (isError(gss().unwrap(minorStatus, this.handle[0], input(token), output, wasEncrypted, null))) return undefined;
    const message = take(output, token);
    return wasEncrypted[0] ? message : undefined;
  }
}

function turn(routine: (output: Output) => number): Turn {
  const output = newOutput();
  let major: number;
  let token: Buffer;
  try {
    major = check(routine(output));
  } finally {
    // A failure may come with a token too.
    token = take(output);
  }
  return { isComplete: !(major & CONTINUE_NEEDED), token };
}
