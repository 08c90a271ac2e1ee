import { NfsError } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { Bytes } from '@weft/xdr';
import type { DataServers } from '../data/data-servers.ts';
import { Device } from './device.ts';
import type { LayoutRecalls } from './layout-recalls.ts';
import type { LayoutTable } from './layout-table.ts';
import type { LayoutState } from './state-table.ts';

/** A busy Linux client asks for the new layout before it returns the old, and is stalled until that is revoked. */
const RECALL_PATIENCE_MS = 500;
/** Servers whose slots have changed are attached again within this time. */
const REATTACH_PATIENCE_MS = 2000;

/**
 * The device that new layouts name, and the older ones that are being withdrawn. One failed connection makes Linux
 * shun a whole device for two minutes, so a server that attaches again makes a new device, as a change of primaries does.
 */
export class Devices {
  private latest: Device | undefined;
  private readonly known = new Map<Bytes, Device>();
  private serial = 0;

  constructor(
    private readonly servers: DataServers,
    private readonly layouts: LayoutTable,
    private readonly recalls: LayoutRecalls,
    private readonly epoch: number,
  ) {
    servers.on('primaries', () => void this.withdrawLatest());
    servers.on('attach', () => void this.withdrawLatest());
  }

  get current(): Device {
    if (!this.latest) {
      this.latest = new Device(this.servers.map, this.epoch, ++this.serial);
      this.known.set(this.latest.id, this.latest);
    }
    return this.latest;
  }

  find(id: Bytes): Device {
    const device = this.known.get(id);
    if (!device) throw new NfsError('NOENT');
    return device;
  }

  unsubscribe(client: Client): void {
    for (const device of this.known.values()) device.subscribers.delete(client);
  }

  private async withdrawLatest(): Promise<void> {
    const device = this.latest;
    if (!device) return;
    this.latest = undefined;
    const held = new Map<Client, LayoutState[]>([...device.subscribers].map((client) => [client, []]));
    for (const layout of this.layouts.all()) {
      if (layout.deviceId !== device.id) continue;
      const layouts = held.get(layout.client) ?? [];
      held.set(layout.client, layouts);
      layouts.push(layout);
    }
    await Promise.all([...held].map(([client, layouts]) => this.withdrawFrom(client, device, layouts)));
    this.known.delete(device.id);
  }

  private async withdrawFrom(client: Client, device: Device, layouts: readonly LayoutState[]): Promise<void> {
    await Promise.all(layouts.map((layout) => this.recalls.recall(layout, RECALL_PATIENCE_MS)));
    // On a deletion, Linux ends its sessions with the device's servers inside the callback. With one of them dead that
    // never returns, and the whole mount hangs. Such a device is left in the client's cache, where it does no harm.
    const isSafe =
      device.subscribers.has(client) && (await this.servers.untilServing(device.addresses, REATTACH_PATIENCE_MS));
    if (isSafe) await device.announceDeletion(client);
  }
}
