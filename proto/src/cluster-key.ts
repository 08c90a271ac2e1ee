import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { decodeText, errorMessage, SetupError } from '@weft/runtime';

const SHORTEST_KEY_BYTES = 32;
const HOW_TO_MAKE_ONE = "'head -c 32 /dev/urandom | base64' makes one";

/** The secret that the services of a cluster share. Only proofs of it leave this class. */
export class ClusterKey {
  readonly #secret: string;

  constructor(secret: string) {
    this.#secret = secret;
  }

  static generateSecret(): string {
    return randomBytes(32).toString('base64');
  }

  /** The file's encoding, its byte-order mark and the white space around its lines do not count. */
  static async read(path: string): Promise<ClusterKey> {
    const bytes = await readFile(path).catch((error) => {
      throw new SetupError(`cannot read the key file (${errorMessage(error)}); check --key-file`);
    });
    let text: string;
    try {
      text = decodeText(bytes);
    } catch {
      throw new SetupError(`the key file ${path} is not UTF-8 or UTF-16 text; ${HOW_TO_MAKE_ONE}`);
    }
    const secret = text
      .normalize('NFKC')
      .trim()
      .replace(/\s*\n\s*/g, '\n');
    const length = Buffer.byteLength(secret);
    if (length < SHORTEST_KEY_BYTES) {
      throw new SetupError(
        `the key in ${path} has ${length} bytes and needs ${SHORTEST_KEY_BYTES}; ${HOW_TO_MAKE_ONE}`,
      );
    }
    return new ClusterKey(secret);
  }

  prove(statement: string): string {
    return createHmac('sha256', this.#secret).update(`weft ${statement}`).digest('hex');
  }

  verify(statement: string, proof: string): boolean {
    const expected = Buffer.from(this.prove(statement));
    const given = Buffer.from(proof);
    return given.length === expected.length && timingSafeEqual(given, expected);
  }
}
