/** Who gets a connection to a port. */
import { Admissions, type Bounds, Lobby, type Logger, limits, type Place, throttledWarning } from '@weft/runtime';

/** Few enough that their unfinished records cannot make memory scarce. */
const OUTSIDERS: Bounds = { total: 32, perAddress: 16 };

/** How often open connections are judged again, since the rules change. */
const REVIEW_MS = 1000;

export interface Pass extends Place {
  /** Whether some export rule has the address. */
  isWelcome(): boolean;
}

/** Undefined when there is no room. `close` is called if the connection has to make way. */
export type Door = (address: string, close: () => void) => Pass | undefined;

export function clientDoor(log: Logger, isWelcome: (address: string) => boolean = () => true): Door {
  const warn = throttledWarning(log);
  const clients = new Admissions(
    () => ({ total: limits.values.maxConnections, perAddress: limits.values.maxConnectionsPerAddress }),
    (bound, address) => limits.reached(bound === 'total' ? 'maxConnections' : 'maxConnectionsPerAddress', address),
  );
  const outsiders = new Admissions(
    () => OUTSIDERS,
    (bound, client) => warn({ client, limit: OUTSIDERS[bound] }, 'too many connections from outside the export rules'),
  );
  const reviews = new Set<() => void>();
  let timer: NodeJS.Timeout | undefined;

  return (address, close) => {
    let wasWelcome = isWelcome(address);
    let isSettled = false;
    const admit = (): Place | undefined => (wasWelcome ? clients : outsiders).admit(address, close);
    let place = admit();
    if (!place) return undefined;
    const review = (): boolean => {
      if (!reviews.has(review) || isWelcome(address) === wasWelcome) return wasWelcome;
      wasWelcome = !wasWelcome;
      place?.leave();
      place = admit();
      if (!place) close();
      else if (isSettled) place.settle();
      return wasWelcome;
    };
    reviews.add(review);
    timer ??= setInterval(() => {
      for (const each of reviews) each();
    }, REVIEW_MS).unref();
    return {
      isWelcome: review,
      settle() {
        isSettled = true;
        place?.settle();
      },
      leave() {
        place?.leave();
        reviews.delete(review);
        if (reviews.size > 0) return;
        clearInterval(timer);
        timer = undefined;
      },
    };
  };
}

/** Only those that have yet to authenticate are counted. */
export function peerDoor(log: Logger): Door {
  const lobby = new Lobby(log);
  return (address, close) => {
    const leave = lobby.enter(address, close);
    return leave && { settle: leave, leave, isWelcome: () => true };
  };
}
