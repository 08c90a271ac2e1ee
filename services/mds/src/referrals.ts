/** The active server's answers to referrals.proto. */
import { isIP } from 'node:net';
import { NFS_PORT, NfsError, type Status } from '@weft/nfs';
import { GrpcRefusal, GrpcStatus, type ReferralDraft, type SetReferralRequest } from '@weft/proto';
import { bufferOfBytes, bytesOfBuffer } from '@weft/xdr';
import { componentName } from './namespace/component-name.ts';
import type { Link } from './namespace/links.ts';
import { pathOf } from './namespace/paths.ts';
import { ADMINISTRATOR } from './namespace/permissions.ts';
import { MAX_REFERRALS } from './namespace/referrals.ts';
import { walk } from './namespace/walk.ts';
import type { Services } from './services.ts';

/** Linux takes no more locations than this, and all of them must fit one page. */
const MOST_LOCATIONS = 10;
const MOST_LOCATION_BYTES = 512;

export async function listReferrals({ referrals, store }: Services): Promise<{ referrals: ReferralDraft[] }> {
  const listed = [...referrals.all].map(([file, locations]) => ({
    path: bufferOfBytes(pathOf(store, file) ?? ''),
    locations: locations.map((each) => ({ ...each, path: bufferOfBytes(each.path) })),
  }));
  await store.durable();
  return { referrals: listed.sort((a, b) => a.path.compare(b.path)) };
}

export function setReferral(services: Services, { referral }: SetReferralRequest): Promise<object> {
  const locations = (referral?.locations ?? []).map(({ host, port, path }) => ({
    host,
    port: port || NFS_PORT,
    path: bytesOfBuffer(path),
  }));
  const bytes = locations.reduce((sum, { host, path }) => sum + host.length + path.length, 0);
  if (!referral || locations.length === 0 || locations.length > MOST_LOCATIONS || bytes > MOST_LOCATION_BYTES)
    throw refusal(`a referral has 1 to ${MOST_LOCATIONS} locations, of ${MOST_LOCATION_BYTES} bytes in all`);
  if (locations.some(({ host, port }) => !isIP(host) && (port !== NFS_PORT || !/^[\w.-]+$/.test(host))))
    throw refusal('a location needs a host name or an address, and an address if it has a port');
  return change(services, referral.path, (link) => services.referrals.set(services.namespace, link, locations), {
    NOENT: 'is in a directory that does not exist; make that first',
    EXIST: 'exists, and is not a referral; choose a new name',
    ACCESS: 'is inside another referral',
    NOSPC: `cannot be made: the metadata's disk is full, or there are ${MAX_REFERRALS} referrals`,
  });
}

export function removeReferral(services: Services, path: Buffer): Promise<object> {
  const absent = "is not a referral; 'weft referral list' shows them";
  return change(services, path, (link) => services.referrals.remove(services.namespace, link), {
    NOENT: absent,
    INVAL: absent,
    ACCESS: 'is exported; take it out of the exports file first',
  });
}

async function change(
  { namespace, store }: Services,
  path: Buffer,
  make: (link: Link) => void,
  causes: Partial<Record<Status, string>>,
): Promise<object> {
  const [, parent = '', name] = /^(.*?)([^/]+)\/*$/s.exec(bytesOfBuffer(path)) ?? [];
  if (name === undefined) throw refusal('the root cannot be a referral');
  try {
    make({ directory: walk(namespace, ADMINISTRATOR, parent), name: componentName(name) });
  } catch (error) {
    if (!(error instanceof NfsError)) throw error;
    throw refusal(`${path} ${causes[error.status] ?? `is not a path that a directory can have (${error.status})`}`);
  }
  await store.durable();
  return {};
}

function refusal(message: string): GrpcRefusal {
  return new GrpcRefusal(GrpcStatus.FAILED_PRECONDITION, message);
}
