/** What Kubernetes' controllers do with the objects that the chart makes. Each call takes one step. */
import { createHash } from 'node:crypto';
import type { IPodTemplateSpec } from 'kubernetes-models/v1';
import { isReady, type Named } from './objects.ts';
import type { Store } from './store.ts';

type Owner = Named<'Deployment' | 'Job' | 'StatefulSet'>;

const REVISION = 'controller-revision-hash';

export function reconcile(store: Store): void {
  for (const set of store.list('StatefulSet')) stepStatefulSet(store, set);
  for (const deployment of store.list('Deployment')) stepDeployment(store, deployment);
  for (const job of store.list('Job')) stepJob(store, job);

  const owners = [...store.list('StatefulSet'), ...store.list('Deployment'), ...store.list('Job')];
  for (const pod of store.list('Pod')) {
    const [owner] = pod.metadata.ownerReferences ?? [];
    if (owner && !owners.some(({ metadata }) => metadata.uid === owner.uid)) evict(store, pod);
  }
}

/** Whether every workload has just its pods, all of them current and ready. */
export function isSettled(store: Store): boolean {
  return [...store.list('StatefulSet'), ...store.list('Deployment')].every((owner) => {
    const pods = podsOf(store, owner);
    return pods.length === owner.spec?.replicas && pods.every((pod) => isCurrent(pod, owner) && isReady(pod));
  });
}

/** The kubelet stops the pod, and then removes it. */
export function evict(store: Store, pod: Named<'Pod'>): void {
  if (pod.metadata.deletionTimestamp) return;
  store.put({ ...pod, metadata: { ...pod.metadata, deletionTimestamp: new Date().toISOString() } });
}

/** minReadySeconds is ignored, as some versions of Kubernetes do under the policy Parallel. */
function stepStatefulSet(store: Store, set: Named<'StatefulSet'>): void {
  if (set.spec?.podManagementPolicy !== 'Parallel') throw new Error('only the policy Parallel is simulated');
  const { replicas, template, volumeClaimTemplates = [] } = set.spec;
  const names = Array.from({ length: replicas ?? 1 }, (_, ordinal) => `${set.metadata.name}-${ordinal}`);
  for (const pod of podsOf(store, set)) if (!names.includes(pod.metadata.name)) evict(store, pod);
  for (const name of names.filter((each) => !store.get('Pod', each))) {
    const claims = volumeClaimTemplates.map(({ metadata: { name: claim = '' } = {} }) => ({
      name: claim,
      persistentVolumeClaim: { claimName: `${claim}-${name}` },
    }));
    const spec = { containers: [], ...template.spec, volumes: [...(template.spec?.volumes ?? []), ...claims] };
    create(store, set, name, { ...template, spec }, { 'statefulset.kubernetes.io/pod-name': name });
  }
  const pods = names.flatMap((name) => store.get('Pod', name) ?? []);
  const unfinished = pods.findLast((pod) => !isCurrent(pod, set) || !isReady(pod));
  if (unfinished && !isCurrent(unfinished, set)) evict(store, unfinished);
}

function stepDeployment(store: Store, deployment: Named<'Deployment'>): void {
  const { replicas = 1, template = {} } = deployment.spec ?? {};
  const pods = podsOf(store, deployment).filter(({ metadata }) => !metadata.deletionTimestamp);
  const current = pods.filter((pod) => isCurrent(pod, deployment));
  const surplus = pods.find((pod) => !current.includes(pod)) ?? current[replicas];
  if (current.length < replicas && pods.length <= replicas)
    create(store, deployment, `${deployment.metadata.name}-${store.history.length}`, template);
  else if (surplus && current.every(isReady)) evict(store, surplus);
}

function stepJob(store: Store, job: Named<'Job'>): void {
  if (job.status) return;
  const { name } = job.metadata;
  const [pod] = podsOf(store, job);
  const phase = pod?.status?.phase;
  if (!pod) create(store, job, `${name}-${store.history.length}`, job.spec?.template ?? {}, { 'job-name': name });
  if (phase !== 'Succeeded' && phase !== 'Failed') return;
  store.put({ ...job, status: { conditions: [{ type: phase === 'Failed' ? phase : 'Complete', status: 'True' }] } });
}

function podsOf(store: Store, { metadata }: Owner): Named<'Pod'>[] {
  return store.list('Pod').filter((pod) => pod.metadata.ownerReferences?.[0]?.uid === metadata.uid);
}

function revisionOf({ spec }: Owner): string {
  return createHash('sha256').update(JSON.stringify(spec?.template)).digest('hex').slice(0, 10);
}

function isCurrent(pod: Named<'Pod'>, owner: Owner): boolean {
  return pod.metadata.labels?.[REVISION] === revisionOf(owner);
}

function create(store: Store, owner: Owner, name: string, { metadata, spec }: IPodTemplateSpec, more = {}): void {
  const { apiVersion, kind } = owner;
  const ownerReferences = [{ apiVersion, kind, name: owner.metadata.name, uid: owner.metadata.uid ?? '' }];
  const labels = { ...metadata?.labels, ...more, [REVISION]: revisionOf(owner) };
  store.put({ apiVersion: 'v1', kind: 'Pod', metadata: { ...metadata, name, labels, ownerReferences }, spec });
}
