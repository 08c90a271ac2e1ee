/** Turns a pod's spec into the arguments of `podman run`, as a kubelet turns it into a container. */
import { chmod, chown } from 'node:fs/promises';
import { join } from 'node:path';
import type { IContainer, IEnvVar, IVolume } from 'kubernetes-models/v1';
import { temporaryFolder } from '../scope.ts';
import type { Named } from './objects.ts';
import { ProjectedVolume } from './projected-volume.ts';
import type { Store } from './store.ts';

export interface Surroundings {
  readonly store: Store;
  readonly podIp: string;
  /** Gets the pod's projected volumes, which are to be kept up to date. */
  readonly projections: ProjectedVolume[];
  /** Resolves to where a claim's volume is mounted on the node. */
  volumeOf(claim: string): Promise<string>;
}

export function containerOf({ metadata, spec }: Named<'Pod'>): IContainer {
  const [container, ...others] = spec?.containers ?? [];
  if (!container || others.length > 0) throw new Error(`${metadata.name}: only pods of one container are simulated`);
  return container;
}

export async function runArguments(pod: Named<'Pod'>, around: Surroundings): Promise<string[]> {
  const { image = '', command, args = [], env = [], volumeMounts = [], securityContext, resources } = containerOf(pod);
  const { runAsUser, runAsGroup, fsGroup = 0 } = pod.spec?.securityContext ?? {};

  const variables = new Map<string, string>();
  const expand = (text: string): string => text.replace(/\$\((\w+)\)/g, (whole, name) => variables.get(name) ?? whole);
  if (pod.spec?.enableServiceLinks !== false) throw new Error('the variables of service links are not simulated');
  for (const variable of env) {
    const value = variable.valueFrom ? referenced(variable, pod, around) : expand(variable.value ?? '');
    if (value !== undefined) variables.set(variable.name, value);
  }

  const mounts: string[] = [];
  for (const { name, mountPath, readOnly } of volumeMounts) {
    const volume = pod.spec.volumes?.find((each) => each.name === name);
    mounts.push(`--volume=${await prepare(volume, fsGroup, around)}:${mountPath}:${readOnly ? 'ro' : 'rw'}`);
  }
  const memory = resources?.limits?.memory;
  return [
    ...[`--hostname=${pod.metadata.name}`, `--user=${runAsUser}:${runAsGroup}`, `--group-add=${fsGroup}`],
    // podman would add a writable /tmp and /run, which Kubernetes does not.
    ...(securityContext?.readOnlyRootFilesystem ? ['--read-only', '--read-only-tmpfs=false'] : []),
    ...(securityContext?.allowPrivilegeEscalation === false ? ['--security-opt=no-new-privileges'] : []),
    ...(securityContext?.capabilities?.drop ?? []).map((capability) => `--cap-drop=${capability}`),
    ...(memory ? [`--memory=${`${memory}`.replace(/i$/, '')}`] : []),
    ...[...variables].map(([name, value]) => `--env=${name}=${value}`),
    ...mounts,
    ...(command ? [`--entrypoint=${JSON.stringify(command.map(expand))}`] : []),
    image,
    ...args.map(expand),
  ];
}

function referenced({ name, valueFrom = {} }: IEnvVar, pod: Named<'Pod'>, around: Surroundings): string | undefined {
  const { fieldRef, configMapKeyRef: reference } = valueFrom;
  const fields: Record<string, string> = {
    'metadata.name': pod.metadata.name,
    'status.podIP': around.podIp,
    // As under a required anti-affinity, the pods of a set are each on a node of their own.
    'spec.nodeName': `node-${pod.metadata.name.split('-').at(-1)}`,
  };
  const value = reference
    ? around.store.get('ConfigMap', reference.name ?? '')?.data?.[reference.key]
    : fields[fieldRef?.fieldPath ?? ''];
  if (value === undefined && !reference?.optional) throw new Error(`${pod.metadata.name} gets no value for ${name}`);
  return value;
}

/** Resolves to the volume's folder, which root owns and the pod reaches through its fsGroup. */
async function prepare(volume: IVolume | undefined, fsGroup: number, around: Surroundings): Promise<string> {
  const { persistentVolumeClaim, projected } = volume ?? {};
  if (persistentVolumeClaim) {
    const folder = await around.volumeOf(persistentVolumeClaim.claimName);
    await chown(folder, 0, fsGroup);
    await chmod(folder, 0o2775);
    return folder;
  }
  if (!projected) throw new Error(`${JSON.stringify(volume)} is not simulated`);
  const files = new ProjectedVolume(join(await temporaryFolder(), 'files'), projected, fsGroup, around.store);
  around.projections.push(files);
  return files.folder;
}
