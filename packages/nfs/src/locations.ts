/** Where a file system is (RFC 8881 §11.16 to §11.18). */
import { array, bool, enumeration, opaque, struct, u32 } from '@weft/xdr';
import { component, time } from './basic-types.ts';

const pathname = array(component);

export const fileSystemLocations = struct({
  root: pathname,
  locations: array(struct({ servers: array(opaque()), path: pathname })),
});

export const locationDetails = struct({
  flags: u32,
  validSeconds: u32,
  root: pathname,
  locations: array(
    struct({ servers: array(struct({ currency: u32, traits: opaque(), name: opaque() })), path: pathname }),
  ),
});

export const fileSystemStatus = struct({
  isAbsent: bool,
  kind: enumeration({ fixed: 1, updated: 2, versioned: 3, writable: 4, referral: 5 }),
  source: opaque(),
  current: opaque(),
  ageSeconds: u32,
  version: time,
});
