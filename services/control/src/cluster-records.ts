import { randomBytes } from 'node:crypto';
import {
  CLUSTER_KEY,
  type Cluster,
  clusterRecord,
  type Geometry,
  keyCheckStatement,
  type StoredCluster,
} from '@weft/cluster';
import type { Coordinator } from '@weft/coordinator';
import type { ClusterKey } from '@weft/proto';
import { Condition, errorMessage, type ServiceHost, SetupError, sleep, throttledWarning } from '@weft/runtime';

const RETRY_MS = 1000;

export const DEFAULT_GEOMETRY: Geometry = { slots: 60, stripeUnitBytes: 4 * 1024 * 1024 };

export interface ClusterSettings {
  readonly key: ClusterKey;
  /** Makes `key` the cluster's key, in place of the one that it had. */
  readonly replaceKey: boolean;
  /** Undefined takes the cluster's own, or the default for a new cluster. */
  readonly slots: number | undefined;
  readonly stripeUnitBytes: number | undefined;
}

/** Makes the cluster, or checks the settings against the one that exists. Several replicas may race here. */
export async function establishCluster(coordinator: Coordinator, settings: ClusterSettings): Promise<Cluster> {
  for (;;) {
    const entry = await coordinator.get(CLUSTER_KEY);
    const stored = entry ? clusterRecord.decode(entry.value) : newCluster(settings);
    requireSame('--slots', settings.slots, stored.slots);
    requireSame('--stripe-unit', settings.stripeUnitBytes, stored.stripeUnitBytes);
    const { keyCheck, ...cluster } = stored;
    const statement = keyCheckStatement(cluster.id);
    const proofs = settings.key.proveByAll(statement);
    if (keyCheck === proofs) return cluster;
    if (entry && !settings.replaceKey && !settings.key.verify(statement, keyCheck)) {
      throw new SetupError(
        'the cluster in etcd has a different key; give its own --key-file, or add --replace-key to change it',
      );
    }
    const value = clusterRecord.encode({ ...cluster, keyCheck: proofs });
    if (await coordinator.swap(CLUSTER_KEY, entry?.revision, value)) return cluster;
  }
}

/** Records each step of the key's rotation, so that a service may start at any of them. */
export async function recordKeyChanges(
  coordinator: Coordinator,
  { id }: Cluster,
  key: ClusterKey,
  { log, signal }: ServiceHost,
): Promise<void> {
  const warn = throttledWarning(log);
  const changes = new Condition();
  const proofs = (): string => key.proveByAll(keyCheckStatement(id));
  let recorded = proofs();
  key.onChange(() => changes.changed(), signal);
  while (await changes.until(() => !signal.aborted && proofs() !== recorded, { signal })) {
    try {
      const keyCheck = proofs();
      const entry = await coordinator.get(CLUSTER_KEY);
      const stored = entry && clusterRecord.decode(entry.value);
      if (stored?.id !== id) throw new Error('the cluster is gone');
      if (!(await coordinator.swap(CLUSTER_KEY, entry?.revision, clusterRecord.encode({ ...stored, keyCheck }))))
        continue;
      recorded = keyCheck;
      log.info('the change of the cluster key is recorded');
    } catch (error) {
      warn({ cause: errorMessage(error) }, 'cannot record the change of the cluster key; trying again');
      await sleep(RETRY_MS, signal);
    }
  }
}

/** Rejects when the coordinator no longer holds the cluster. Going on would place the slots afresh, as if they were empty. */
export function requireClusterToLast(coordinator: Coordinator, { id }: Cluster, signal: AbortSignal): Promise<never> {
  return new Promise((_, reject) => {
    coordinator.watch(CLUSTER_KEY, signal, (entries) => {
      const entry = entries.find(({ key }) => key === CLUSTER_KEY);
      if (!entry || clusterRecord.decode(entry.value).id !== id)
        reject(new SetupError(`etcd no longer holds cluster ${id}; if it has lost its data, use 'weft restore'`));
    });
  });
}

function newCluster({ slots, stripeUnitBytes }: ClusterSettings): StoredCluster {
  return {
    id: randomBytes(8).toString('hex'),
    slots: slots ?? DEFAULT_GEOMETRY.slots,
    stripeUnitBytes: stripeUnitBytes ?? DEFAULT_GEOMETRY.stripeUnitBytes,
    handleKey: randomBytes(32).toString('hex'),
    keyCheck: '',
  };
}

function requireSame(flag: string, asked: number | undefined, actual: number): void {
  if (asked === undefined || asked === actual) return;
  throw new SetupError(`the cluster was made with ${flag} ${actual}, which cannot change; leave the flag out`);
}
