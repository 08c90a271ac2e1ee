/** Layouts carry numbers, so a data server that is advertised by name looks the name up itself. */
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { errorMessage, type ServiceHost, SetupError, sleep, throttledWarning } from '@weft/runtime';

const RETRY_MS = 1000;
const CHECK_MS = 5000;

/** Resolves to the addresses of a name, of one family. */
export type Resolver = (name: string, family: number) => Promise<string[]>;

const systemResolver: Resolver = async (name, family) =>
  (await lookup(name, { family, all: true })).map(({ address }) => address);

export class AdvertisedAddress {
  /** `host` is what the server listens on. `::` takes both families. */
  constructor(
    private readonly options: { readonly advertise: string; readonly host: string },
    private readonly resolver = systemResolver,
  ) {}

  /** Waits for a name that has no address yet. Undefined when the server is stopped first. */
  async find({ log, signal }: ServiceHost): Promise<string | undefined> {
    const { advertise } = this.options;
    if (isIP(advertise)) return advertise;
    const warn = throttledWarning(log);
    for (; !signal.aborted; await sleep(RETRY_MS, signal)) {
      const addresses = await this.addresses().catch((error) => {
        warn({}, `waiting for ${advertise} to have an address (${errorMessage(error)}); check --advertise`);
        return [];
      });
      if (addresses.length === 1) return addresses[0];
      if (addresses.length > 1)
        throw new SetupError(`${advertise} has the addresses ${addresses.join(', ')}; give --advertise just one`);
    }
    return undefined;
  }

  /**
   * Rejects when the name leads elsewhere, as it will if `address` came from a cache that was out of date. Clients
   * would be sent to nobody for as long as the server ran. A name that cannot be looked up proves nothing.
   */
  async guard(address: string, signal: AbortSignal): Promise<void> {
    const { advertise } = this.options;
    while (!isIP(advertise)) {
      await sleep(CHECK_MS, signal);
      if (signal.aborted) return;
      const addresses = await this.addresses().catch(() => [address]);
      if (!addresses.includes(address))
        throw new SetupError(`${advertise} has moved from ${address} to ${addresses[0]}; start this server again`);
    }
  }

  private async addresses(): Promise<string[]> {
    const { advertise, host } = this.options;
    return [...new Set(await this.resolver(advertise, host === '::' ? 0 : isIP(host)))];
  }
}
