/** Mutual proof of the cluster key, as authentication.proto describes it. The peer channel uses it too. */
import { randomBytes } from 'node:crypto';
import { ignore, SetupError, throttledWarning } from '@weft/runtime';
import { ClusterKey } from './cluster-key.ts';

const CHALLENGE_LIFE_MS = 60_000;
/** A caller that finds another key sends no proof of its own. It sends this nonce, so that the server's log says why. */
const KEYS_DIFFER = 'the keys differ';

/** What a server says of itself, to a caller and in its log. */
export const REFUSALS = {
  plaintext: 'requires TLS; give the caller --tls-cert, --tls-key and --tls-ca, and no --tls-mode allow',
  certificate: (cause: string): string =>
    `does not trust the caller's certificate (${cause}); check the caller's --tls-cert and the server's --tls-ca`,
};

export interface Challenge {
  readonly challenge: string;
  readonly proof: string;
}

export class WrongKey extends SetupError {
  constructor(address: string) {
    super(`${address} has a different cluster key; give every service and command the same --key-file`);
  }
}

/** The server's side. It keeps nothing for a caller: a challenge is a time, signed with a secret of this process. */
export class Gatekeeper {
  private readonly seal = new ClusterKey(ClusterKey.generateSecret());
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(private readonly key: ClusterKey) {
    this.warn = throttledWarning(key.log);
  }

  /** `peer` is for the log. */
  challenge(nonce: string, peer = ''): Challenge {
    if (nonce === KEYS_DIFFER) this.refused(peer, 'it has a different cluster key');
    const issuedAt = String(Math.floor(performance.now()));
    const challenge = `${issuedAt}-${this.seal.prove(issuedAt)}`;
    return { challenge, proof: this.key.proveByAll(`server ${challenge} ${nonce}`) };
  }

  admits(token: string, peer = ''): boolean {
    const [, challenge = '', issuedAt = '', seal = '', proof = ''] = /^((\d+)-(\w+))\.(\w+)$/.exec(token) ?? [];
    const isGood =
      this.seal.verify(issuedAt, seal) &&
      performance.now() - Number(issuedAt) < CHALLENGE_LIFE_MS &&
      this.key.verify(`caller ${challenge}`, proof);
    if (!isGood) this.refused(peer, 'it has no proof of the cluster key');
    return isGood;
  }

  refused(peer: string, cause: string): void {
    this.warn({ peer, cause }, 'refusing a caller');
  }
}

/** The caller's side. `ask` carries the nonce to the server at `address`. */
export async function obtainToken(
  key: ClusterKey,
  address: string,
  ask: (nonce: string) => Promise<Challenge>,
): Promise<string> {
  const nonce = randomBytes(16).toString('hex');
  const { challenge, proof } = await ask(nonce);
  const answer = key.answer(`server ${challenge} ${nonce}`, proof, `caller ${challenge}`);
  if (answer !== undefined) return `${challenge}.${answer}`;
  await ask(KEYS_DIFFER).catch(ignore);
  throw new WrongKey(address);
}
