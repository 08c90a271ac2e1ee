import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { endpointOf } from '@weft/cluster';
import { hasStatus, NFS_PORT, NfsError } from '@weft/nfs';
import { type Layout, Mount, type OpenFile } from '@weft/nfs-client';
import { RpcRefusal } from '@weft/rpc';
import {
  type Endpoint,
  errorMessage,
  formatBytes,
  formatEndpoint,
  ignore,
  SetupError,
  type TlsEnd,
} from '@weft/runtime';
import { Command } from 'commander';
import { addFlags, dataFlag, jsonFlag } from '../flags.ts';
import { findCluster } from '../local-clusters.ts';
import { formatTable, print, printJson } from '../output.ts';
import { type ClientTlsFlags, clientTlsFlags, clientTlsOf } from '../tls-flags.ts';
import * as values from '../values.ts';

/** The file has a piece in every slot. Where that would be more than this in all, the pieces are less than a unit. */
const MAX_BYTES = 64 * 1024 * 1024;

interface Share extends Endpoint {
  bytes: number;
}

export function probeCommand(): Command {
  const command = new Command('probe')
    .description("write a file through a layout, read it back and remove it, with Weft's own NFS client")
    .argument(
      '[host]',
      "the metadata server, as HOST[:PORT] (default: the local 'weft up')",
      values.endpoint(NFS_PORT),
    );
  return addFlags(command, dataFlag("the folder of a local 'weft up'"), ...clientTlsFlags(), jsonFlag()).action(
    async (given: Endpoint | undefined, flags: ClientTlsFlags & { data?: string; json?: boolean }) => {
      const server = given ?? endpointOf((await findCluster(flags.data))?.nfs ?? `127.0.0.1:${NFS_PORT}`);
      const dataServers = await probe(server, await clientTlsOf(flags)).catch((error) => explain(error, server));
      const bytes = dataServers.reduce((sum, share) => sum + share.bytes, 0);
      if (flags.json) return printJson({ ...server, bytes, dataServers });
      const rows = dataServers.map((share) => [
        formatEndpoint(share),
        formatBytes(share.bytes),
        `${Math.round((100 * share.bytes) / bytes)}%`,
      ]);
      print(
        `Wrote ${formatBytes(bytes)} through a layout from ${formatEndpoint(server)}, read it back and removed it.\n`,
      );
      print(formatTable([['DATA SERVER', 'BYTES', 'SHARE'], ...rows]));
    },
  );
}

async function probe(server: Endpoint, tls: TlsEnd | undefined): Promise<Share[]> {
  const name = `.weft-probe-${randomBytes(8).toString('hex')}`;
  const credential = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0, groups: [] };
  const mount = await Mount.open(server, { owner: `weft probe ${hostname()} ${name}`, credential, tls });
  let file: OpenFile | undefined;
  try {
    file = await mount.openFile(name, { create: { mode: 0o600 } });
    // The file lives while it is open, and a probe that is killed leaves nothing behind.
    await mount.remove(name);
    return await exercise(mount, file, await file.getLayout('readWrite'));
  } finally {
    await file?.close().catch(ignore);
    await mount.close();
  }
}

async function exercise(mount: Mount, file: OpenFile, layout: Layout): Promise<Share[]> {
  const pieceBytes = Math.min(layout.unitBytes, Math.floor(MAX_BYTES / layout.stripes.length));
  const pieces = layout.stripes.map((_, unit) => {
    const offset = BigInt(unit) * BigInt(layout.unitBytes);
    return { offset, data: randomBytes(pieceBytes), server: layout.locate(offset).server };
  });
  const shares = new Map<string, Share>();
  for (const { offset, data, server } of pieces) {
    await file.write(offset, data).catch((error) => explain(error, server));
    const share = shares.get(formatEndpoint(server)) ?? { ...server, bytes: 0 };
    share.bytes += data.length;
    shares.set(formatEndpoint(server), share);
  }
  await file.commit();

  const expected = BigInt(pieces.length - 1) * BigInt(layout.unitBytes) + BigInt(pieceBytes);
  const { size } = await mount.attributes(file.filehandle, 'size');
  if (size !== expected) throw new Error(`the file has ${size} bytes where ${expected} were written`);
  for (const { offset, data, server } of pieces) {
    const read = await file.read(offset, data.length).catch((error) => explain(error, server));
    if (!read.equals(data))
      throw new SetupError(`${formatEndpoint(server)} returned other bytes than were written; check its disk`);
  }
  return [...shares].sort(([a], [b]) => a.localeCompare(b, 'en', { numeric: true })).map(([, share]) => share);
}

function explain(error: unknown, server: Endpoint): never {
  if (error instanceof SetupError) throw error;
  throw new SetupError(`${formatEndpoint(server)} ${diagnosis(error)}`);
}

function diagnosis(error: unknown): string {
  if (error instanceof RpcRefusal && error.outcome.kind === 'authError') {
    return error.outcome.why === 'tooWeak'
      ? 'wants a source port below 1024, which this user cannot bind; probe as root, or start the server with --any-port'
      : "does not allow this machine's address; add its network to the server's --allow";
  }
  if (hasStatus(error, 'WRONGSEC')) return 'wants TLS or Kerberos; give --server-ca, or see its exports';
  if (hasStatus(error, 'NOSPC')) return 'has no space left; remove some files';
  if (hasStatus(error, 'ACCESS')) return 'does not let this user create a file in its root; probe as one who may';
  if (hasStatus(error, 'GRACE')) return 'is waiting for clients to reclaim their state; try again in a minute';
  if (error instanceof NfsError)
    return `answered ${error.message}; check that it is a metadata server, and see 'weft status'`;
  return `did not serve the probe (${errorMessage(error)}); check the address, and see 'weft status'`;
}
