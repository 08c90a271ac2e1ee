import type { Bytes } from '@weft/xdr';
import type { DataServers } from '../data/data-servers.ts';
import type { Recovery } from './recovery.ts';

/** A data server that serves is heard from more often than this. */
const ABSENT_MS = 1000;
/** Linux renews after two thirds of a lease, by a timer that can be an eighth late. */
const RENEWAL_SHARE = 0.75;
const RENEWAL_SLACK_MS = 2000;
/** However short the lease, Linux sets that timer to 5 s at least. */
const SOONEST_RENEWAL_MS = 8000;

const isLinux = (owner: Bytes): boolean => owner.startsWith('Linux NFSv4');

/**
 * Keeps Linux clients from reclaiming while a data server has only just been lost.
 *
 * As part of a reclaim Linux ends its sessions with the data servers, and for a dead one the whole mount waits twelve
 * minutes, in which its lease ends. Once the client has begun to renew its lease with that server, the renewal keeps the
 * session in use, and the reclaim leaves it alone. So it is quicker to wait for that.
 */
export class ReclaimDelay {
  private readonly renewalMs: number;
  /** A server that keeps coming and going must not hold up grace for ever. */
  private readonly endsAtMs: number;

  constructor(
    private readonly servers: Pick<DataServers, 'map' | 'silences'>,
    private readonly recovery: Pick<Recovery, 'awaitedOwners' | 'isAwaited' | 'graceSeconds' | 'expectReclaim'>,
  ) {
    this.renewalMs = Math.max(recovery.graceSeconds * 1000 * RENEWAL_SHARE + RENEWAL_SLACK_MS, SOONEST_RENEWAL_MS);
    this.endsAtMs = performance.now() + 2 * this.renewalMs;
  }

  /** Grace does not end before a client that is turned away has had time to ask again. */
  turnsAway(owner: Bytes): boolean {
    const mustWait = isLinux(owner) && this.recovery.isAwaited(owner) && this.isAnyServerNewlyLost();
    if (mustWait) this.recovery.expectReclaim();
    return mustWait;
  }

  get appliesToAny(): boolean {
    return this.isAnyServerNewlyLost() && this.recovery.awaitedOwners.some(isLinux);
  }

  private isAnyServerNewlyLost(): boolean {
    if (performance.now() >= this.endsAtMs) return false;
    const silences = this.servers.silences();
    return this.servers.map.servers.some(({ name, downSinceMs }) => {
      const silentMs = silences[name] ?? 0;
      const lostMs = Math.max(silentMs, downSinceMs === 0 ? 0 : Date.now() - downSinceMs);
      return silentMs > ABSENT_MS && lostMs < this.renewalMs;
    });
  }
}
