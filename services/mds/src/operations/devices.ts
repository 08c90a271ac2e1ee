/** The operations that describe the data servers. */
import {
  type Args,
  bitmapOf,
  DEVICE_NOTIFICATIONS,
  intersection,
  intersects,
  NfsError,
  type Result,
  ZERO_VERIFIER,
} from '@weft/nfs';
import type { Context } from './context.ts';
import { requireFileLayouts } from './layouts.ts';

/** Linux keeps a device, and its connections, between files only when it is granted both. A device never changes. */
const NOTIFICATIONS = bitmapOf([DEVICE_NOTIFICATIONS.change, DEVICE_NOTIFICATIONS.delete]);
const DELETIONS = bitmapOf([DEVICE_NOTIFICATIONS.delete]);

/** RFC 8881 §18.40 */
export function getDeviceInfo({ services, client }: Context, args: Args<'GETDEVICEINFO'>): Result<'GETDEVICEINFO'> {
  requireFileLayouts(args.type);
  const device = services.devices.find(args.deviceId);
  const notifications = intersection(args.notifications, NOTIFICATIONS);
  const neededBytes = 8 + device.body.length + 4 + 4 * notifications.length;
  if (args.maxBytes !== 0 && args.maxBytes < neededBytes) throw new NfsError('TOOSMALL', { neededBytes });
  if (intersects(notifications, DELETIONS) && !client.isGone) device.subscribers.add(client);
  else device.subscribers.delete(client);
  return { device: { type: 'files', body: args.maxBytes === 0 ? '' : device.body }, notifications };
}

/** RFC 8881 §18.41. There is one device. RFC 7862 §13 takes the operation out of minor version 2. */
export function getDeviceList(
  { services, current, compound }: Context,
  args: Args<'GETDEVICELIST'>,
): Result<'GETDEVICELIST'> {
  if (compound.minorVersion > 1) throw new NfsError('NOTSUPP');
  if (!current.isSet) throw new NfsError('NOFILEHANDLE');
  requireFileLayouts(args.type);
  if (args.maxDevices === 0) throw new NfsError('INVAL');
  if (args.cookie > 1n) throw new NfsError('BAD_COOKIE');
  if (args.cookie === 1n && args.verifier !== ZERO_VERIFIER) throw new NfsError('NOT_SAME');
  return {
    cookie: 1n,
    verifier: ZERO_VERIFIER,
    deviceIds: args.cookie === 0n ? [services.devices.current.id] : [],
    eof: true,
  };
}
