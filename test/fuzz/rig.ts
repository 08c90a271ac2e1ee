import { randomBytes, randomUUID } from 'node:crypto';
import { mkdir, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { packAttributes } from '@weft/nfs';
import { Mount, type OpenFile, op, type SessionOptions } from '@weft/nfs-client';
import { ClusterKey } from '@weft/proto';
import type { Endpoint, Teardown } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { loopbackAddress, requireTestnet } from '../support/addresses.ts';
import { Authority } from '../support/certificates.ts';
import { startServices } from '../support/cluster.ts';
import { mountDisk } from '../support/disk.ts';
import { eventually } from '../support/eventually.ts';
import { ExportsFile } from '../support/exports-file.ts';
import { Kdc } from '../support/kdc.ts';
import { temporaryFolder } from '../support/scope.ts';
import { FIRST_FILE, PLAIN_NAMES } from './inventor.ts';

export const USER = { uid: 1000, gid: 1000, groups: [] };
const KEEPER = { uid: 54_321, gid: 54_321, groups: [] };
const KEPT_BYTES = 300_000;
const KEPT_FILES = 3;
const DATA_SERVERS = ['ds-1', 'ds-2'];
const RPCBIND_PORT = 1111;
const RECORD_SECONDS = 2;

export type Rig = Awaited<ReturnType<typeof startRig>>;

/** A cluster for the fuzzer alone, with files in it that must stay as they are. It belongs to the current scope. */
export async function startRig() {
  // Servers call back, and copy from, addresses that they are given. Here those lead nowhere but to the fuzzer.
  requireTestnet();
  const [host, localAddress, impostorAddress] = [
    await loopbackAddress(),
    await loopbackAddress(),
    await loopbackAddress(),
  ];
  const [kdc, data] = [await Kdc.start(), await temporaryFolder()];
  // A call may well fill the disk, so it is one of the data servers' own.
  const disk = await mountDisk({ type: 'xfs', sizeMiB: 2048 });
  for (const name of DATA_SERVERS) {
    await mkdir(join(disk.path, name));
    await symlink(join(disk.path, name), join(data, name));
  }
  const rule = { clients: '127.0.0.0/8', anyPort: true, security: ['sys', 'none', 'krb5', 'krb5i', 'krb5p'] };
  const exported = await ExportsFile.create({
    '/top/open': [{ ...rule, access: 'read-write' }],
    '/top/open/nested': [{ ...rule, security: 'krb5p' }],
    '/top/public': [rule],
  });
  const certificate = new Authority(await temporaryFolder()).issue({ names: [host] });
  const common = [...kdc.flags, '--nfs-tls-cert', certificate.cert, '--nfs-tls-key', certificate.key];
  // The other ports allow a record far longer, so that there only a refusal at an overlong one's mark is in time.
  const dsFlags = [...common, '--max-record-seconds', RECORD_SECONDS];
  const flags = [...common, '--nfs3', ...exported.flags, '--lease', 20, '--rpcbind-port', RPCBIND_PORT];
  const cluster = await startServices({
    ...{ host, data, dsFlags, dataServers: DATA_SERVERS.length, flags: [...flags, '--copy-peer', impostorAddress] },
    controlFlags: ['--stripe-unit', '64K', '--slots', 4, '--replicas', 2],
  });
  const at = (port: number): Endpoint => ({ host, port });
  const optionsOf = (options: Partial<SessionOptions> = {}): SessionOptions => ({
    ...{ owner: randomUUID(), credential: USER, reservedPort: false, minorVersion: 2, localAddress },
    ...options,
  });

  const keeper = await Mount.open(cluster, optionsOf({ credential: KEEPER }));
  const folderAt = async (name: string): Promise<Bytes> =>
    (await keeper.mds.call(op.PUTROOTFH(), op.LOOKUP({ name: 'top' }), op.LOOKUP({ name }), op.GETFH()))[3].filehandle;
  const [writable, readOnly] = [await folderAt('open'), await folderAt('public')];
  const playground = await makeFolder(keeper, writable, 'fuzzed', 0o777);
  const vault = await makeFolder(keeper, writable, 'kept', 0o755);
  const witnesses: { name: string; filehandle: Bytes; content: Buffer }[] = [];
  for (const name of PLAIN_NAMES.slice(0, KEPT_FILES)) {
    const file = await keeper.openFile(name, { directory: vault, create: { mode: 0o600 } });
    const content = randomBytes(KEPT_BYTES);
    await file.write(0n, content);
    await file.close();
    witnesses.push({ name, filehandle: file.filehandle, content });
  }
  await keeper.close();

  return {
    ...{ cluster, kdc, localAddress, impostorAddress, optionsOf, key: await ClusterKey.read(cluster.keyFile) },
    mds: at(cluster.port),
    rpcbind: at(RPCBIND_PORT),
    replicaPort: at(7493),
    dataServers: DATA_SERVERS.map((name, index) => ({
      name,
      nfs: at(cluster.port + 1 + index),
      peer: at(7500 + index),
    })),
    /** Handles that the fuzzer knows, of what it has no right to change. */
    forbidden: [keeper.root, readOnly, vault, ...witnesses.map(({ filehandle }) => filehandle)],

    /** A new client with a file open in a new folder, in place of one that may have ruined its own. */
    async visit(teardown: Teardown, options?: Partial<SessionOptions>): Promise<Visit> {
      const mount = await Mount.open(cluster, optionsOf(options));
      teardown.defer(() => mount.close());
      const directory = await makeFolder(mount, playground, randomUUID(), 0o777);
      // For their space.
      teardown.defer(() =>
        Promise.allSettled([FIRST_FILE, ...PLAIN_NAMES].map((name) => mount.remove(name, directory))),
      );
      const file = await mount.openFile(FIRST_FILE, { directory, create: { mode: 0o666 } });
      teardown.defer(() => Promise.allSettled([file.close()]));
      return { mount, directory, file };
    },

    /** Reads them both through the mds and from the data servers. */
    async requireWitnessesIntact(): Promise<void> {
      const reader = await Mount.open(cluster, optionsOf({ credential: KEEPER }));
      for (const { name, content } of witnesses) {
        const file = await reader.openFile(name, { directory: vault, access: 'read' });
        const read = () => eventually(() => file.read(0n, 2 * KEPT_BYTES));
        const contents = [await read(), await file.getLayout('read').then(read)];
        if (!contents.every((each) => each.equals(content))) throw new Error(`the earlier file ${name} has changed`);
      }
      await reader.close();
    },
  };
}

export interface Visit {
  readonly mount: Mount;
  readonly directory: Bytes;
  readonly file: OpenFile;
}

async function makeFolder({ mds }: Mount, parent: Bytes, name: string, mode: number): Promise<Bytes> {
  const create = op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({ mode }) });
  const [, , { filehandle }] = await mds.call(op.PUTFH({ filehandle: parent }), create, op.GETFH());
  return filehandle;
}
