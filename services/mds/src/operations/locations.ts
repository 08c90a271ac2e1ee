/** What clients are told of referrals (RFC 8881 §11). */
import type { FileId } from '@weft/cluster';
import {
  type AttributeValue,
  attributeMask,
  type Bitmap,
  intersection,
  intersects,
  NFS_PORT,
  timeOfNs,
  toNetworkAddress,
} from '@weft/nfs';
import type { Bytes } from '@weft/xdr';
import { pathOf } from '../namespace/paths.ts';
import type { Services } from '../services.ts';

const LOCATION_NAMES = ['locations', 'locationDetails', 'fileSystemStatus'] as const;
const LOCATIONS = attributeMask(...LOCATION_NAMES);
/** §11.4.1 */
const OF_ABSENT = attributeMask(...LOCATION_NAMES, 'fileSystemId', 'mountedOnFileId', 'policyChange', 'readError');

const VALID_SECONDS = 60;
const UNKNOWN = 0xffff_ffff;
/** The first of a server's traits is its general flags (§11.17.1). */
const WRITABLE = '\x01';

export function asksForLocations(mask: Bitmap): boolean {
  return intersects(mask, LOCATIONS);
}

/** The part of `mask` that a referral has. */
export function ofAbsent(mask: Bitmap): Bitmap {
  return intersection(mask, OF_ABSENT);
}

export function locationsOf({ store, referrals }: Services, id: FileId): AttributeValue<'locations'> {
  const found = referrals.all.get(id);
  const locations = (found ?? []).map(({ host, port, path }) => ({
    servers: [port === NFS_PORT ? host : toNetworkAddress({ host, port }).address],
    path: componentsOf(path),
  }));
  return { root: componentsOf((found && pathOf(store, id)) ?? '/'), locations };
}

export function locationDetailsOf(services: Services, id: FileId): AttributeValue<'locationDetails'> {
  const { root, locations } = locationsOf(services, id);
  const detailed = locations.map(({ servers, path }) => ({
    servers: servers.map((name) => ({ currency: 0, traits: WRITABLE, name })),
    path,
  }));
  return { flags: 0, validSeconds: VALID_SECONDS, root, locations: detailed };
}

export function statusOfFileSystem({ referrals }: Services, id: FileId): AttributeValue<'fileSystemStatus'> {
  const isAbsent = referrals.has(id);
  const history = { source: '', current: '', ageSeconds: isAbsent ? UNKNOWN : 0, version: timeOfNs(0n) };
  return { isAbsent, kind: isAbsent ? 'referral' : 'writable', ...history };
}

function componentsOf(path: Bytes): Bytes[] {
  return path.split('/').filter((name) => name !== '');
}
