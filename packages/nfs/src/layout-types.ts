/** pNFS (RFC 8881 §12) and the bodies of its file layout type (§13.3). */
import { isIPv6 } from 'node:net';
import type { Endpoint } from '@weft/runtime';
import { array, enumeration, fixedOpaque, type Infer, opaque, struct, text, u32, u64 } from '@weft/xdr';
import { filehandle, UNKNOWN_ENUM_VALUE } from './basic-types.ts';

export const layoutType = enumeration({ files: 1, unknown: UNKNOWN_ENUM_VALUE }, 'unknown');
export const ioMode = enumeration({ read: 1, readWrite: 2, any: 3, unknown: UNKNOWN_ENUM_VALUE }, 'unknown');
export type IoMode = Infer<typeof ioMode>;

export const deviceId = fixedOpaque(16);

/** A body that only its layout type can read. */
export const typedBody = struct({ type: layoutType, body: opaque() });

export const layoutSegment = struct({ offset: u64, length: u64, ioMode, content: typedBody });

export const fileLayout = struct({
  deviceId,
  /** The stripe unit, a multiple of 64, plus the flags in `FILE_LAYOUT_FLAGS`. */
  unitAndFlags: u32,
  firstStripe: u32,
  patternOffset: u64,
  filehandles: array(filehandle),
});
export type FileLayout = Infer<typeof fileLayout>;

export const FILE_LAYOUT_FLAGS = { dense: 1, commitThroughMds: 2, all: 0x3f } as const;

export const networkAddress = struct({ netid: text(), address: text() });
type NetworkAddress = Infer<typeof networkAddress>;

/** `stripes` index `servers`, each of which is a list of addresses that lead to the same data. */
export const fileDevice = struct({ stripes: array(u32), servers: array(array(networkAddress)) });
export type FileDevice = Infer<typeof fileDevice>;

/** Bit numbers in a notification bitmap. */
export const DEVICE_NOTIFICATIONS = { change: 1, delete: 2 } as const;
export const deviceDeletion = struct({ type: layoutType, deviceId });

/** RFC 5665 §5.2.3: the port follows the address as two more decimal octets. */
export function toNetworkAddress({ host, port }: Endpoint): NetworkAddress {
  return { netid: isIPv6(host) ? 'tcp6' : 'tcp', address: `${host}.${port >>> 8}.${port & 0xff}` };
}

export function fromNetworkAddress({ address }: NetworkAddress): Endpoint | undefined {
  const [, host, high, low] = /^(.+)\.(\d{1,3})\.(\d{1,3})$/.exec(address) ?? [];
  return host === undefined ? undefined : { host, port: Number(high) * 256 + Number(low) };
}
