import { NfsError } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { Bytes } from '@weft/xdr';
import type { DataServers } from '../data/data-servers.ts';
import { Device } from './device.ts';
import type { LayoutRecalls } from './layout-recalls.ts';
import type { LayoutTable } from './layout-table.ts';
import type { LayoutState } from './state-table.ts';

/**
 * The device that new layouts name, and the older ones that are being withdrawn. One failed connection makes Linux
 * shun a whole device for two minutes, so a server that attaches again makes a new device, as a new map does.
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
    servers.on('map', () => void this.withdrawLatest());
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
    if (layouts.length > 0) await this.recalls.recallAll(client);
    // A layout that the client has asked for again names the new device, and stays.
    await Promise.all(
      layouts.filter(({ deviceId }) => deviceId === device.id).map((layout) => this.layouts.takeBack(layout)),
    );
    if (device.subscribers.has(client)) await device.announceDeletion(client);
  }
}
