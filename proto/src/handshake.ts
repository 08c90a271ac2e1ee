/** Mutual proof of the cluster key, as authentication.proto describes it. The peer channel uses it too. */
import { randomBytes } from 'node:crypto';
import { SetupError } from '@weft/runtime';
import { ClusterKey } from './cluster-key.ts';

const CHALLENGE_LIFE_MS = 60_000;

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

  constructor(private readonly key: ClusterKey) {}

  challenge(nonce: string): Challenge {
    const issuedAt = String(Math.floor(performance.now()));
    const challenge = `${issuedAt}-${this.seal.prove(issuedAt)}`;
    return { challenge, proof: this.key.prove(`server ${challenge} ${nonce}`) };
  }

  admits(token: string): boolean {
    const [, challenge = '', issuedAt = '', seal = '', proof = ''] = /^((\d+)-(\w+))\.(\w+)$/.exec(token) ?? [];
    return (
      this.seal.verify(issuedAt, seal) &&
      performance.now() - Number(issuedAt) < CHALLENGE_LIFE_MS &&
      this.key.verify(`caller ${challenge}`, proof)
    );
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
  if (!key.verify(`server ${challenge} ${nonce}`, proof)) throw new WrongKey(address);
  return `${challenge}.${key.prove(`caller ${challenge}`)}`;
}
