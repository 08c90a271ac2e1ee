import { type Logger, throttledWarning } from '../log.ts';
import { Admissions, type Bounds } from './admissions.ts';

/** A standby connects once for each of its clients, all at the same moment, and tries again if it is turned away. */
export const LOBBY_BOUNDS: Bounds = { total: 1024, perAddress: 256 };
export const LOBBY_MS = 10_000;

/** Where connections to one of the cluster's own ports wait until they have proved the cluster key. */
export class Lobby {
  private readonly admissions: Admissions;
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(log: Logger) {
    this.warn = throttledWarning(log);
    this.admissions = new Admissions(
      () => LOBBY_BOUNDS,
      (bound, peer) =>
        this.warn({ peer, limit: LOBBY_BOUNDS[bound] }, 'too many connections that are not authenticated'),
    );
  }

  /** Returns the function by which the connection leaves, or undefined if there is no room. */
  enter(address: string, close: () => void): (() => void) | undefined {
    const place = this.admissions.admit(address, close);
    if (!place) return undefined;
    const timer = setTimeout(() => {
      this.warn({ peer: address }, 'closing a connection that did not authenticate in time');
      close();
    }, LOBBY_MS).unref();
    return () => {
      clearTimeout(timer);
      place.leave();
    };
  }
}
