import { randomUUID } from 'node:crypto';
import { CLUSTER_KEY, type Cluster, clusterRecord, keyCheckStatement } from '@weft/cluster';
import type { Coordinator } from '@weft/coordinator';
import type { ClusterKey } from '@weft/proto';
import { Condition, DataFolder, type ServiceHost, SetupError, Teardown } from '@weft/runtime';
import { FORMAT_VERSION } from './store/schema.ts';

/** The replica id names the folder, wherever it is served from. An emptied disk gets a new one. `cluster` is for a restore. */
export type MetadataFolder = DataFolder<{
  readonly clusterId: string;
  readonly replicaId: string;
  readonly cluster: Cluster;
}>;

export function claimFolder(path: string): Promise<MetadataFolder> {
  return DataFolder.claim(path, { role: 'mds', version: FORMAT_VERSION });
}

/** Waits for control to have made the cluster, and ties the folder to it. Undefined when `signal` aborts first. */
export async function identifyCluster(
  folder: MetadataFolder,
  coordinator: Coordinator,
  key: ClusterKey,
  { signal }: ServiceHost,
): Promise<{ cluster: Cluster; replicaId: string } | undefined> {
  const known = await folder.readIdentity();
  let record: Buffer | undefined;
  await Teardown.around(async (teardown) => {
    const changes = new Condition();
    coordinator.watch(CLUSTER_KEY, teardown.signal(signal), ([entry]) => {
      record = entry?.value;
      changes.changed();
    });
    await changes.until(() => record !== undefined, { signal });
  });
  if (!record) return undefined;

  const { keyCheck, ...cluster } = clusterRecord.decode(record);
  if (known && known.clusterId !== cluster.id) {
    throw new SetupError(
      `${folder.path} belongs to cluster ${known.clusterId}, and this is cluster ${cluster.id}; check --data and --etcd, and if etcd was lost, use 'weft restore'`,
    );
  }
  if (!key.verify(keyCheckStatement(cluster.id), keyCheck)) {
    throw new SetupError('the cluster has a different cluster key; give every service and command the same --key-file');
  }
  const replicaId = known?.replicaId ?? randomUUID();
  if (replicaId !== known?.replicaId) await folder.writeIdentity({ clusterId: cluster.id, replicaId, cluster });
  return { cluster, replicaId };
}
