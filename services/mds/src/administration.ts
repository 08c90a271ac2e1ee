/** The active server's answers to metadata.proto. */
import type { FileId } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import { type DescribeResponseDraft, GrpcRefusal, GrpcStatus, type RecallResponseDraft } from '@weft/proto';
import { type Bytes, textOfBytes } from '@weft/xdr';
import type { Namespace } from './namespace/namespace.ts';
import { ADMINISTRATOR } from './namespace/permissions.ts';
import { walk } from './namespace/walk.ts';
import type { Services } from './services.ts';

export function describe({
  relay,
  registry,
  opens,
  locks,
  layouts,
  recovery,
  servers,
  layoutReports,
}: Services): DescribeResponseDraft {
  return {
    role: 'active',
    silentMs: servers.silences(),
    activity: {
      traffic: relay.traffic,
      clients: registry.confirmedCount,
      opens: opens.count,
      locks: locks.table.ownerCount,
      layouts: layouts.count,
      lockNotifications: locks.notifications,
      inGrace: recovery.isInGrace,
      troubledClients:
        layoutReports.errors && registry.confirmedClients.filter((client) => layoutReports.hasTrouble(client)).length,
    },
    dataServers: Object.fromEntries(servers.attached.map(({ name, usage }) => [name, usage ?? {}])),
  };
}

export async function recall({ namespace, recalls }: Services, path: Bytes): Promise<RecallResponseDraft> {
  const recalled = await recalls.recallFile(regularFileAt(namespace, path));
  return {
    layouts: recalled.map(({ client, answer, outcome }) => ({ client: textOfBytes(client.owner), answer, outcome })),
  };
}

function regularFileAt(namespace: Namespace, path: Bytes): FileId {
  const refuse = (why: string): GrpcRefusal => new GrpcRefusal(GrpcStatus.NOT_FOUND, `${textOfBytes(path)} ${why}`);
  let file: FileId;
  try {
    file = walk(namespace, ADMINISTRATOR, path);
  } catch (error) {
    if (error instanceof NfsError)
      throw refuse("does not exist; give the path from the cluster's root, without the mount point");
    throw error;
  }
  if (namespace.inode(file).type !== 'file') throw refuse('is not a regular file, and only those have layouts');
  return file;
}
