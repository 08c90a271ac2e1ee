import { randomUUID } from 'node:crypto';
import { ALL_ONES, NfsError, SHARE, WANT } from '@weft/nfs';
import { Mount, OpenFile, op } from '@weft/nfs-client';
import { startUp } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { Scope } from '../../support/scope.ts';

export const ROOT = { uid: 0, gid: 0, groups: [] };
export const UNIT = 64 * 1024;

/** Small stripes, so that a few hundred kilobytes reach every server. Slots alternate between the servers. */
export function startCluster({ flags = [], ...options } = {}) {
  const common = ['--any-port', '--squash', 'none', '--stripe-unit', '64K', '--slots', 6];
  return startUp({ dataServers: 2, ...options, flags: [...common, ...flags] });
}

export function uniqueName() {
  return randomUUID();
}

export function sessionOptions(options = {}) {
  return { owner: uniqueName(), credential: ROOT, reservedPort: false, ...options };
}

/** It does not renew its lease by itself. */
export async function mount(cluster, options = {}, reclaim = undefined) {
  const client = await Mount.open(cluster, sessionOptions(options), reclaim);
  Scope.current.defer(() => client.mds.connection.close());
  return client;
}

export function keepAlive(client) {
  const timer = setInterval(() => client.mds.call().catch(() => {}), 200);
  Scope.current.defer(() => clearInterval(timer));
  return client;
}

/** 'OK', or the status that the call failed with. */
export function statusOf(call) {
  return call.then(
    () => 'OK',
    (error) => (error instanceof NfsError ? error.status : Promise.reject(error)),
  );
}

/** Makes the call until it is not answered with DELAY. */
export async function patiently(call) {
  const { result } = await eventually(async () => {
    const result = call();
    return (await statusOf(result)) !== 'DELAY' && { result };
  });
  return result;
}

export async function createWithLayout(client, name = uniqueName(), options = {}) {
  const file = await client.openFile(name, { create: { mode: 0o666 }, ...options });
  await file.getLayout('readWrite');
  return Object.assign(file, { name });
}

/** Sends a step to the data server of each of the first two stripe units, and gives their statuses. */
export function atDataServers(client, { layout, filehandle }, stepAt, credential = ROOT) {
  return Promise.all(
    [0n, BigInt(UNIT)].map(async (offset) => {
      const session = await client.dataServer(layout.locate(offset).server);
      return statusOf(session.callAs(credential, op.PUTFH({ filehandle }), stepAt(offset)));
    }),
  );
}

export function writeWith(stateid) {
  return (offset) =>
    op.WRITE({ stateid: { ...stateid, seqid: 0 }, offset, stability: 'unstable', data: Buffer.from('x') });
}

export function readWith(stateid) {
  return (offset) => op.READ({ stateid: { ...stateid, seqid: 0 }, offset, count: 1 });
}

/** Resolves to the lock stateid. */
export async function lock(
  client,
  file,
  { type = 'write', offset = 0n, length = ALL_ONES, owner = 'locker', reclaim = false } = {},
) {
  const stateid = { ...file.stateid, seqid: 0 };
  const locker = { kind: 'new', openSeqid: 0, seqid: 0, stateid, owner: { clientId: 0n, name: owner } };
  const [, locked] = await client.mds.call(op.PUTFH(file), op.LOCK({ type, reclaim, offset, length, locker }));
  return locked;
}

export function unlock(client, file, stateid, { offset = 0n, length = ALL_ONES } = {}) {
  return client.mds.call(
    op.PUTFH(file),
    op.LOCKU({ type: 'write', seqid: 0, stateid: { ...stateid, seqid: 0 }, offset, length }),
  );
}

export function openStep({ access = 'both', deny = 'none', creation = undefined, claim }) {
  return op.OPEN({
    seqid: 0,
    access: SHARE[access] | WANT.noDelegation,
    deny: SHARE[deny],
    owner: { clientId: 0n, name: 'weft' },
    creation,
    claim,
  });
}

export async function reclaimOpen(client, { filehandle }, modes = {}) {
  const open = openStep({ ...modes, claim: { kind: 'previous', delegationType: 'none' } });
  const [, { stateid }] = await client.mds.call(op.PUTFH({ filehandle }), open);
  return new OpenFile(client, filehandle, stateid);
}

/** Reads a whole file through the metadata server. */
export async function contentOf(client, name) {
  const file = await client.openFile(name, { access: 'read', owner: uniqueName() });
  const content = await file.read(0n, 64 * 1024 * 1024);
  await file.close();
  return content;
}
