/** Who gets a connection to a port. */
import { Admissions, type Bounds, Lobby, type Logger, limits, type Place, throttledWarning } from '@weft/runtime';

/** Few enough that their unfinished records cannot make memory scarce. */
const OUTSIDERS: Bounds = { total: 32, perAddress: 16 };

/** Undefined when there is no room. `close` is called if the connection has to make way. */
export type Door = (address: string, close: () => void) => Place | undefined;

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
  return (address, close) => (isWelcome(address) ? clients : outsiders).admit(address, close);
}

/** Only those that have yet to authenticate are counted. */
export function peerDoor(log: Logger): Door {
  const lobby = new Lobby(log);
  return (address, close) => {
    const leave = lobby.enter(address, close);
    return leave && { settle: leave, leave };
  };
}
