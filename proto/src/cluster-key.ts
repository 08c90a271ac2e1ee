import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import {
  decodeText,
  errorCode,
  errorMessage,
  type Logger,
  type ServiceHost,
  SetupError,
  silentLogger,
  Watched,
  watchFiles,
} from '@weft/runtime';
import type { ClusterTls } from './cluster-tls.ts';

const SHORTEST_KEY_BYTES = 32;
const HOW_TO_MAKE_ONE = "'head -c 32 /dev/urandom | base64' makes one";
/** The file beside the key's that announces its successor. */
const NEXT = '.next';

/** The key and, during a rotation, the next one. */
type Secrets = readonly [string] | readonly [string, string];

export interface KeyOptions {
  readonly tls?: ClusterTls | undefined;
  /** Where those who use the key say whom they have refused. */
  readonly log?: Logger;
}

/** How the services of a cluster know one another: a secret, and perhaps certificates. Only proofs leave this class. */
export class ClusterKey {
  readonly tls: ClusterTls | undefined;
  readonly log: Logger;
  readonly #secrets: Watched<Secrets>;

  constructor(secret: string | Watched<Secrets>, { tls, log = silentLogger }: KeyOptions = {}) {
    this.#secrets = typeof secret === 'string' ? new Watched<Secrets>([secret]) : secret;
    this.tls = tls;
    this.log = log;
  }

  static generateSecret(): string {
    return randomBytes(32).toString('base64');
  }

  /** The file's encoding, its byte-order mark and the white space around its lines do not count. */
  static async read(path: string, options?: KeyOptions): Promise<ClusterKey> {
    const contents = [await readKeyFile(path, path), await readKeyFile(path, path + NEXT)];
    return new ClusterKey(new Watched(secretsIn(path, contents)), options);
  }

  /**
   * Follows the files. The key changes only to one that was announced: any text is a key, so nothing else tells a
   * rotation from a file that was half written, or from a change that would cut this server off from the rest.
   */
  static async watch(path: string, host: ServiceHost, tls?: ClusterTls): Promise<ClusterKey> {
    let current: string | undefined;
    let announced: string | undefined;
    const interpret = (contents: Buffer[]): Secrets => {
      const secrets = secretsIn(path, contents);
      const [key, next] = secrets;
      if (current !== undefined && key !== current && key !== announced)
        throw new SetupError(
          `${path} has a key that ${path + NEXT} did not announce; put the old one back, and start there`,
        );
      if (current !== undefined && key !== current) host.log.info('the cluster key has changed');
      if (next !== undefined) host.log.info('the next cluster key is accepted too');
      [current, announced] = [key, next ?? announced];
      return secrets;
    };
    const secrets = await watchFiles([path, path + NEXT], interpret, host, (file) => readKeyFile(path, file));
    return new ClusterKey(secrets, { tls, log: host.log });
  }

  onChange(listener: () => void, signal: AbortSignal): void {
    this.#secrets.onChange(() => listener(), signal);
  }

  prove(statement: string): string {
    return proofBy(this.#secrets.current[0], statement);
  }

  /** For one who may have the next key alone. The proofs have a space between them. */
  proveByAll(statement: string): string {
    return this.#secrets.current.map((secret) => proofBy(secret, statement)).join(' ');
  }

  verify(statement: string, proofs: string): boolean {
    return this.#secretBehind(statement, proofs) !== undefined;
  }

  /** Proves `reply` by the newest key that has also proved `statement`. Undefined when there is none. */
  answer(statement: string, proofs: string, reply: string): string | undefined {
    const secret = this.#secretBehind(statement, proofs);
    return secret === undefined ? undefined : proofBy(secret, reply);
  }

  #secretBehind(statement: string, proofs: string): string | undefined {
    const given = proofs.split(' ', 2).map((proof) => Buffer.from(proof));
    return this.#secrets.current.findLast((secret) => {
      const expected = Buffer.from(proofBy(secret, statement));
      return given.some((proof) => proof.length === expected.length && timingSafeEqual(proof, expected));
    });
  }
}

function proofBy(secret: string, statement: string): string {
  return createHmac('sha256', secret).update(`weft ${statement}`).digest('hex');
}

/** The next key's file is mostly not there, which is the same as an empty one. */
function readKeyFile(keyPath: string, path: string): Promise<Buffer> {
  return readFile(path).catch((error) => {
    if (path !== keyPath && ['ENOENT', 'ENOTDIR'].includes(errorCode(error) ?? '')) return Buffer.alloc(0);
    throw new SetupError(`cannot read the key file (${errorMessage(error)}); check --key-file`);
  });
}

function secretsIn(path: string, [key, next]: readonly Buffer[]): Secrets {
  const secret = requireLength(path, textIn(path, key));
  const announced = textIn(path + NEXT, next);
  return announced === '' || announced === secret ? [secret] : [secret, requireLength(path + NEXT, announced)];
}

function textIn(path: string, bytes: Buffer = Buffer.alloc(0)): string {
  try {
    return decodeText(bytes)
      .normalize('NFKC')
      .trim()
      .replace(/\s*\n\s*/g, '\n');
  } catch {
    throw new SetupError(`the key file ${path} is not UTF-8 or UTF-16 text; ${HOW_TO_MAKE_ONE}`);
  }
}

function requireLength(path: string, secret: string): string {
  const length = Buffer.byteLength(secret);
  if (length >= SHORTEST_KEY_BYTES) return secret;
  throw new SetupError(`the key in ${path} has ${length} bytes and needs ${SHORTEST_KEY_BYTES}; ${HOW_TO_MAKE_ONE}`);
}
