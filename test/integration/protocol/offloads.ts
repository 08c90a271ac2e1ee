/** Requests of NFSv4.2, on files that a client has open. */
import { randomBytes } from 'node:crypto';
import { op } from '@weft/nfs-client';
import { eventually } from '../../support/eventually.ts';
import { mount, patiently, uniqueName } from './clients.ts';

export const MiB = 2 ** 20;

/** A client of minor version 2. `ends` gathers its CB_OFFLOADs, and `answerOffload` can refuse them. */
export async function mount42(cluster, options = {}) {
  const ends = [];
  const callbacks = {
    CB_LAYOUTRECALL() {},
    CB_OFFLOAD(args) {
      client.answerOffload?.();
      ends.push(args);
    },
  };
  const client = await mount(cluster, { minorVersion: 2, callbacks, ...options });
  return Object.assign(client, { ends });
}

/** An open file with random bytes, which it keeps as `data`. */
export async function newFile(client, bytes = 0, name = uniqueName()) {
  const file = await client.openFile(name, { create: { mode: 0o644 } });
  const data = randomBytes(bytes);
  await file.write(0n, data);
  await file.commit();
  return Object.assign(file, { client, name, data });
}

function between(source, target, make, { from = 0, to = 0, length = 0, ...rest } = {}) {
  const range = { sourceOffset: BigInt(from), offset: BigInt(to), length: BigInt(length) };
  const step = make({ sourceStateid: source.stateid, stateid: target.stateid, ...range, ...rest });
  return target.client.mds.call(op.PUTFH(source), op.SAVEFH(), op.PUTFH(target), step).then((results) => results[3]);
}

export function startCopy(source, target, options = {}) {
  return between(source, target, op.COPY, { isConsecutive: true, isSynchronous: false, sourceServers: [], ...options });
}

export function clone(source, target, options) {
  return between(source, target, op.CLONE, options);
}

/** Resolves to the status and the count with which the work ended, before the reply or after. */
export async function endOf({ ends }, { offload, count }) {
  if (!offload) return { status: 'OK', count };
  const find = () => ends.find(({ stateid }) => stateid.other === offload.other) ?? false;
  const { end } = await eventually(find, { timeoutMs: 50_000 });
  return { status: end.status, count: end.count };
}

export async function copy(source, target, options) {
  return endOf(target.client, (await patiently(() => startCopy(source, target, options))).outcome);
}

/** Sends one operation that takes the file's stateid. Numbers among its arguments are offsets and lengths. */
export async function on(file, name, args = {}) {
  const wide = Object.entries(args).map(([key, value]) => [
    key,
    ['offset', 'length'].includes(key) ? BigInt(value) : value,
  ]);
  return (
    await file.client.mds.call(op.PUTFH(file), op[name]({ stateid: file.stateid, ...Object.fromEntries(wide) }))
  )[1];
}

/** The ranges that SEEK finds to be data. */
export async function dataRanges(file) {
  const ranges = [];
  const { size } = await file.client.attributes(file.filehandle, 'size');
  for (let at = 0n; at < size; ) {
    const { eof, offset } = await patiently(() => on(file, 'SEEK', { offset: at, what: 'data' }));
    if (eof) break;
    at = (await on(file, 'SEEK', { offset, what: 'hole' })).offset;
    ranges.push([Number(offset), Number(at)]);
  }
  return ranges;
}

export async function hasContent(file, data) {
  return (await patiently(() => file.read(0n, data.length + 1))).equals(data);
}

/** What the data servers have written for copies, by where it came from. */
export async function copiedBytes(cluster) {
  const { dataServers } = await cluster.status();
  const total = (origin) => dataServers.reduce((sum, server) => sum + server.copiedBytes[origin], 0);
  return { own: total('own'), peers: total('peers'), remote: total('remote') };
}
