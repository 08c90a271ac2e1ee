import type { Stateid } from '@weft/nfs';
import type { Bytes } from '@weft/xdr';

const REMEMBERED = 12;

/** What a server has given out. Made-up values would never get past its first check. */
export class Lore {
  readonly handles: Bytes[] = [];
  readonly stateids: Stateid[] = [];
  readonly clientIds: bigint[] = [];
  /** Those of sessions and of devices, which have the same size. */
  readonly longIds: Bytes[] = [];

  /** Keeps the first few of each kind, and the latest. */
  learn(result: unknown): this {
    if (typeof result !== 'object' || result === null || Buffer.isBuffer(result)) return this;
    if ('other' in result) {
      const known = this.stateids.findIndex(({ other }) => other === result.other);
      if (known >= 0) this.stateids[known] = result as Stateid;
      else keep(this.stateids, result);
      return this;
    }
    for (const [name, value] of Object.entries(result)) {
      if (name === 'filehandle' || name === 'handle') keep(this.handles, value);
      else if (name === 'clientId') keep(this.clientIds, value);
      else if (name === 'sessionId' || name === 'deviceId') keep(this.longIds, value);
      else this.learn(value);
    }
    return this;
  }
}

function keep(kept: unknown[], value: unknown): void {
  if (value && !kept.includes(value) && kept.push(value) > REMEMBERED) kept.splice(REMEMBERED / 3, 1);
}
