import { join } from 'node:path';
import { REPOSITORY } from '../../support/cluster.ts';
import { CHART } from '../../support/kubernetes/helm.ts';

export const EXAMPLES = join(REPOSITORY, 'deploy/examples');

const scheduling = {
  nodeSelector: { disk: 'nvme' },
  nodeAffinity: {
    requiredDuringSchedulingIgnoredDuringExecution: {
      nodeSelectorTerms: [{ matchExpressions: [{ key: 'pool', operator: 'In', values: ['storage'] }] }],
    },
  },
  tolerations: [{ key: 'storage', operator: 'Exists', effect: 'NoSchedule' }],
  podAnnotations: { 'example.com/note': 'yes' },
  podLabels: { team: '123' },
  extraEnv: [{ name: 'TZ', value: 'UTC' }],
};
const stateful = { ...scheduling, persistence: { storageClass: 'local' } };
const enabled = { enabled: true, labels: { release: 'prometheus' } };

/** Between them, these take every branch of the templates. */
export const VALUE_SETS = {
  defaults: {},
  'one node': join(CHART, 'values-one-node.yaml'),
  'outside clients': join(EXAMPLES, 'external-clients.yaml'),
  everything: {
    imagePullSecrets: [{ name: 'pull' }],
    priorityClassName: 'storage',
    clusterKey: { replace: true },
    tls: { mode: 'prefer', issuer: { name: 'ca', kind: 'ClusterIssuer' } },
    nfsTls: { existingSecret: 'nfs', clientCaSecret: 'clients' },
    kerberos: {
      existingSecret: 'keytab',
      config: '[libdefaults]\n  clockskew = 60\n',
      idMap: { groups: { staff: 3_000_000 }, users: { alice: { uid: 4_294_967_294, gid: 'staff' } } },
    },
    exports: [
      { path: '/', rules: [{ clients: ['10.0.0.0/8'], access: 'read-write', tls: 'required' }] },
      {
        path: '/teams/red',
        create: { uid: 1_000_680_000, mode: '0750' },
        rules: [{ clients: ['192.0.2.7', '2001:db8::/32'], security: ['krb5p'], tls: 'mutual', anonymousUid: 1e6 }],
      },
    ],
    limits: { maxStateids: 2_000_000, maxNlmLocks: 5, maxReplyCacheBytes: '2Gi' },
    data: { copies: 3, repairAfterSeconds: 604800 },
    export: {
      anyPort: true,
      security: ['krb5i', 'sys'],
      copyPeers: ['198.51.100.0/24', '2001:db8::/32'],
      securityLabels: true,
      delegations: 'read',
      nfs3: true,
      nfs3Names: ['files.example'],
    },
    service: { clusterIP: '10.96.20.49', annotations: { a: 'b' } },
    external: {
      enabled: true,
      mds: { address: '198.51.100.1', annotations: { c: 'd' } },
      ds: [2, 3, 4].map((host) => ({ address: `198.51.100.${host}`, annotations: { e: `${host}` } })),
    },
    storageClass: { enabled: true, default: true, mountPermissions: '0777', subDir: `v/\${pv.metadata.name}` },
    podSecurityContext: { runAsUser: 1000680000 },
    control: { ...scheduling, antiAffinity: 'required' },
    mds: stateful,
    ds: { ...stateful, failureDomain: 'zone', antiAffinity: 'preferred' },
    etcd: { ...stateful, replicas: 5, persistence: { storageClass: '-' } },
    nats: { ...stateful, clientNames: ['indexer.example'] },
    jobs: scheduling,
    networkPolicy: { nfsFrom: [{ ipBlock: { cidr: '192.0.2.0/24' } }], natsFrom: [{ podSelector: {} }] },
    monitoring: {
      serviceMonitor: enabled,
      prometheusRule: enabled,
      dashboard: { ...enabled, annotations: { f: 'g' } },
    },
  },
  'GitOps with its own etcd and NATS': {
    clusterKey: { existingSecret: '123', existingSecretKey: 'true' },
    tls: { existingSecret: '456', caConfigMap: 'roots' },
    statusPage: { existingSecret: 'token' },
    exports: [],
    etcd: {
      enabled: false,
      externalUrls: ['https://etcd-a:2379', 'https://etcd-b:2379'],
      login: { caSecret: 'a', certificateSecret: 'b', user: 'weft', passwordSecret: 'c' },
    },
    nats: { enabled: false, existingSecret: 'nats', login: { caSecret: 'd', user: 'feed', passwordSecret: 'e' } },
    podSecurityContext: { runAsUser: null, runAsGroup: null, fsGroup: null },
    networkPolicy: { enabled: false },
    ds: { failureDomain: 'none', resources: null },
  },
  'no TLS': { tls: { mode: 'none' } },
  'IPv6, during a restore': {
    ipFamily: 'IPv6',
    restore: { enabled: true, mds: 1 },
    fullnameOverride: 'a'.repeat(44),
    nats: { enabled: false, externalUrl: 'nats://[2001:db8::9]:4222', login: { tokenSecret: 'f' } },
    data: { copies: 1 },
    ds: { replicas: 1 },
    external: { enabled: true, type: 'ExternalIP', mds: { address: '2001:db8::1' }, ds: [{ address: '2001:db8::2' }] },
  },
};
