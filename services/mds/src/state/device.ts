import { type ClusterMap, endpointOf, primaries, serverNamed } from '@weft/cluster';
import { bitmapOf, DEVICE_NOTIFICATIONS, deviceDeletion, fileDevice, toNetworkAddress } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { defined } from '@weft/runtime';
import { type Bytes, encodeToBytes } from '@weft/xdr';
import { numberKey } from '../store/table.ts';

/** The cluster map as a pNFS device: one stripe index for each slot. */
export class Device {
  readonly id: Bytes;
  readonly body: Bytes;
  readonly addresses: readonly string[];
  /** The clients that asked to be told when it is deleted. */
  readonly subscribers = new Set<Client>();

  constructor(map: ClusterMap, epoch: number, serial: number) {
    this.id = numberKey(epoch) + numberKey(serial);
    const names = primaries(map);
    this.addresses = names.map((name) => defined(serverNamed(map, name), 'a server of the map').nfsAddress);
    this.body = encodeToBytes(fileDevice, {
      stripes: map.placements.map(({ primary }) => names.indexOf(primary)),
      servers: this.addresses.map((address) => [toNetworkAddress(endpointOf(address))]),
    });
  }

  /** RFC 8881 §20.12. The client must hold no layout on the device. */
  async announceDeletion(client: Client): Promise<void> {
    const values = encodeToBytes(deviceDeletion, { type: 'files', deviceId: this.id });
    await client.callBack('CB_NOTIFY_DEVICEID', {
      changes: [{ mask: bitmapOf([DEVICE_NOTIFICATIONS.delete]), values }],
    });
  }
}
