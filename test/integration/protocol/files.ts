import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { packAttributes } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { patiently } from './clients.ts';

/** Creates or replaces a file, and commits it. */
export async function putFile(client, name, bytes, directory = client.root) {
  const data = randomBytes(bytes);
  const file = await patiently(() => client.openFile(name, { directory, create: { size: 0n } }));
  await patiently(() => file.write(0n, data));
  await file.close();
  return { id: await idOf(client, file), filehandle: file.filehandle, data };
}

export async function idOf(client, { filehandle }) {
  return Number((await client.attributes(filehandle, 'fileId')).fileId);
}

export async function makeDirectory(client, name, mode = 0o755) {
  const create = op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({ mode }) });
  return (await client.mds.call(op.PUTROOTFH(), create, op.GETFH()))[2].filehandle;
}

/** Reads a whole file by its path, through the metadata server. */
export async function getFile(client, path) {
  const names = path.split('/').filter(Boolean);
  const lookups = names.slice(0, -1).map((name) => op.LOOKUP({ name }));
  const { filehandle: directory } = (await client.mds.call(op.PUTROOTFH(), ...lookups, op.GETFH())).at(-1);
  const file = await patiently(() => client.openFile(names.at(-1), { directory, access: 'read' }));
  const content = await patiently(() => file.read(0n, 64 * 1024 * 1024));
  await file.close();
  return content;
}

/** The copies on disk of the component that holds a stripe unit, by server. */
export function copiesOnDisk({ data }, { id }, unit, slots) {
  const servers = readdirSync(data).filter((name) => name.startsWith('ds-'));
  const pathOn = (server) => join(data, server, 'slots', String((id + unit) % slots), id.toString(16));
  return servers.map((server) => ({ server, path: pathOn(server) })).filter(({ path }) => existsSync(path));
}
