import { isIPv6 } from 'node:net';
import { fromNetworkAddress } from '@weft/nfs';
import { IP_PROTOCOLS, PORT_MAPPER, RPCBIND, RPCBIND_PORT } from '@weft/nfs3';
import { callByDatagram, type Request, requestOf } from '@weft/rpc';
import { addToCount, ignore } from '@weft/runtime';

const TIMEOUT_MS = 2000;
const MOST_AT_ONCE = 1024;
/** So that a host which never answers does not keep the others from being called. */
const MOST_TO_A_HOST = 128;
const CALLER = { uid: 0, gid: 0, groups: [] };

/** Calls the lock manager and the status monitor of a host, over UDP, at the ports that its rpcbind names. */
export class HostCalls {
  private running = 0;
  private readonly runningTo = new Map<string, number>();

  constructor(private readonly localAddress: string | undefined) {}

  /**
   * After `unsent` the host surely has not had the call, and after `unanswered` it may have. A call that must not come
   * late is sent once, and only if it `isStillTrue` at that moment.
   */
  async call<T>(
    host: string,
    request: Request<T>,
    isStillTrue?: () => boolean,
  ): Promise<{ result: T } | 'unsent' | 'unanswered'> {
    if (this.running >= MOST_AT_ONCE || (this.runningTo.get(host) ?? 0) >= MOST_TO_A_HOST) return 'unsent';
    this.count(host, 1);
    try {
      const port = await this.portOf(host, request).catch(ignore);
      if (!port || port > 65_535 || isStillTrue?.() === false) return 'unsent';
      return { result: await this.send(host, port, { ...request, isSentOnce: isStillTrue !== undefined }) };
    } catch {
      return 'unanswered';
    } finally {
      this.count(host, -1);
    }
  }

  private count(host: string, step: 1 | -1): void {
    this.running += step;
    addToCount(this.runningTo, host, step);
  }

  private async portOf(host: string, { program, version }: Request<unknown>): Promise<number | undefined> {
    if (!isIPv6(host))
      return this.send(
        host,
        RPCBIND_PORT,
        requestOf(PORT_MAPPER, 'GETPORT', { program, version, protocol: IP_PROTOCOLS.udp, port: 0 }),
      );
    const wanted = { program, version, netid: 'udp6', address: '', owner: '' };
    const address = await this.send(host, RPCBIND_PORT, requestOf(RPCBIND, 'GETADDR', wanted));
    return fromNetworkAddress({ ...wanted, address })?.port;
  }

  private send<T>(host: string, port: number, request: Request<T> & { isSentOnce?: boolean }): Promise<T> {
    return callByDatagram({ host, port }, { ...request, credential: CALLER, timeoutMs: TIMEOUT_MS }, this.localAddress);
  }
}
