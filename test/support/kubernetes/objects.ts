import type { IObjectMeta } from '@kubernetes-models/apimachinery/apis/meta/v1/ObjectMeta';
import type { IDeployment, IStatefulSet } from 'kubernetes-models/apps/v1';
import type { IJob } from 'kubernetes-models/batch/v1';
import type { INetworkPolicy } from 'kubernetes-models/networking.k8s.io/v1';
import type { IPodDisruptionBudget } from 'kubernetes-models/policy/v1';
import type { IStorageClass } from 'kubernetes-models/storage.k8s.io/v1';
import type { IConfigMap, IPersistentVolumeClaim, IPod, ISecret, IService } from 'kubernetes-models/v1';

export interface Kinds {
  ConfigMap: IConfigMap;
  Deployment: IDeployment;
  Job: IJob;
  NetworkPolicy: INetworkPolicy;
  PersistentVolumeClaim: IPersistentVolumeClaim;
  Pod: IPod;
  PodDisruptionBudget: IPodDisruptionBudget;
  Secret: ISecret;
  Service: IService;
  StatefulSet: IStatefulSet;
  StorageClass: IStorageClass;
}

export type Kind = keyof Kinds;
export type Named<K extends Kind = Kind> = Kinds[K] & { metadata: IObjectMeta & { name: string } };

export const NAMESPACE = 'storage';

/** The path of each kind's group and version, and its name in URLs. */
export const RESOURCES: Record<Kind, { readonly apiVersion: string; readonly plural: string }> = {
  ConfigMap: { apiVersion: 'v1', plural: 'configmaps' },
  Deployment: { apiVersion: 'apps/v1', plural: 'deployments' },
  Job: { apiVersion: 'batch/v1', plural: 'jobs' },
  NetworkPolicy: { apiVersion: 'networking.k8s.io/v1', plural: 'networkpolicies' },
  PersistentVolumeClaim: { apiVersion: 'v1', plural: 'persistentvolumeclaims' },
  Pod: { apiVersion: 'v1', plural: 'pods' },
  PodDisruptionBudget: { apiVersion: 'policy/v1', plural: 'poddisruptionbudgets' },
  Secret: { apiVersion: 'v1', plural: 'secrets' },
  Service: { apiVersion: 'v1', plural: 'services' },
  StatefulSet: { apiVersion: 'apps/v1', plural: 'statefulsets' },
  StorageClass: { apiVersion: 'storage.k8s.io/v1', plural: 'storageclasses' },
};

type Selector = NonNullable<INetworkPolicy['spec']>['podSelector'];

export function selects(
  { matchLabels = {}, matchExpressions = [] }: Selector,
  { labels = {} }: IObjectMeta = {},
): boolean {
  return (
    Object.entries(matchLabels).every(([key, value]) => labels[key] === value) &&
    matchExpressions.every(({ key, operator, values }) => {
      if (operator !== 'In') throw new Error(`the operator ${operator} is not simulated`);
      return values?.includes(labels[key] ?? '');
    })
  );
}

export function isReady({ metadata, status }: IPod): boolean {
  return !metadata?.deletionTimestamp && status?.containerStatuses?.[0]?.ready === true;
}
