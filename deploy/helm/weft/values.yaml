# These defaults need three nodes and a default StorageClass. values-one-node.yaml fits one node.
# docs/chart-values.md explains every value.

image:
  # Build it from the Dockerfile, and push it where the nodes can pull it.
  repository: weft
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

fullnameOverride: ""
clusterDomain: cluster.local
ipFamily: IPv4
logLevel: info

clusterKey:
  # Without it a key is generated. Argo CD and `helm template` would make a new one each time, so they need this.
  existingSecret: ""
  existingSecretKey: cluster.key
  replace: false

# Mutual TLS among Weft's pods, and with the included etcd and NATS.
tls:
  # auto is require for a new installation, and keeps what an older one has. Move by none, allow, prefer and require.
  mode: auto
  # Without one of these two a certificate is generated. Argo CD and `helm template` need one of them.
  existingSecret: ""
  # A cert-manager issuerRef, such as {name: ca, kind: ClusterIssuer}.
  issuer: {}
  # A ConfigMap whose ca.crt has the authorities, in place of the Secret's.
  caConfigMap: ""
  # Raise it to replace the generated certificate.
  generation: 1

statusPage:
  # A Secret with the entry `token`. Without it a token is generated.
  existingSecret: ""

data:
  copies: 2
  # Longer than a pod takes to move, so that a restart does not set off a repair.
  repairAfterSeconds: 600
  # These two cannot change after the installation.
  slots: 60
  stripeUnit: 4M

export:
  # Every private network, since a node's connection may arrive from its own address, a tunnel's or a pod gateway's.
  allow: [10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, 100.64.0.0/10, "fc00::/7"]
  # The CSI driver and the kubelet work as root: they hand volumes to groups, and delete other users' files.
  squash: none
  anyPort: false
  # When empty: sys and none, and with a keytab krb5, krb5i and krb5p.
  security: []
  leaseSeconds: 90
  grace: selective
  # Networks whose NFS servers files may be copied from, server to server.
  copyPeers: []
  # Off, since a node with SELinux would take the files' labels in place of nfs_t, and keep containers out.
  securityLabels: false
  delegations: all
  nfs3: false
  # What NFSv3 clients mount, beside the Service's own name and its fixed or external address.
  nfs3Names: []

# As in the exports file. A change restarts nothing. Without a list, all of the file system is open to export.allow.
# exports:
#   - path: /teams/red
#     create: { uid: 1000, gid: 1000, mode: "2770" }
#     rules:
#       - { clients: [10.1.0.0/16], access: read-write }

kerberos:
  # A Secret with the servers' keytab turns Kerberos on.
  existingSecret: ""
  existingSecretKey: krb5.keytab
  # The text of krb5.conf.
  config: ""
  # As in the file of --id-map.
  idMap: {}

# RPC-with-TLS for clients.
nfsTls:
  # A Secret with tls.crt and tls.key turns it on.
  existingSecret: ""
  # A Secret with ca.crt, for clients' certificates.
  clientCaSecret: ""

# Each is a flag: maxClients is --max-clients.
limits: {}

# The Service that clients mount.
service:
  clusterIP: ""
  annotations: {}

# For clients outside the cluster. Each entry is {address: IP, annotations: {}}.
external:
  enabled: false
  type: LoadBalancer
  mds: {}
  ds: []
  sourceRanges: []

storageClass:
  # It needs csi-driver-nfs, which is installed apart.
  enabled: false
  name: ""
  default: false
  server: ""
  share: /
  # The name of the PersistentVolume when empty.
  subDir: ""
  reclaimPolicy: Delete
  onDelete: delete
  mountPermissions: ""
  mountOptions: [nfsvers=4.2, hard]

# No CPU limits are set anywhere: a server that is throttled for two seconds loses its lease.
control:
  replicas: 2
  resources:
    requests: { cpu: 100m, memory: 192Mi }
    limits: { memory: 512Mi }
  antiAffinity: preferred
  nodeAffinity: {}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

mds:
  # One is active, and the others stand by.
  replicas: 2
  journalLimitMiB: 128
  persistence: { size: 20Gi, storageClass: "" }
  resources:
    requests: { cpu: 500m, memory: 1Gi }
    limits: { memory: 4Gi }
  antiAffinity: required
  nodeAffinity: {}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

ds:
  # Raise it to grow. Lowering it drains the last servers first.
  replicas: 3
  failureDomain: node
  persistence: { size: 100Gi, storageClass: "" }
  resources:
    requests: { cpu: 500m, memory: 1Gi }
    # The page cache counts towards this, so it is also the size of the read cache.
    limits: { memory: 4Gi }
  antiAffinity: required
  nodeAffinity: {}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

etcd:
  enabled: true
  # In place of the included one. Weft compacts its history, so nothing else may use it.
  externalUrls: []
  # For the external one. The Secrets have ca.crt, tls.crt with tls.key, and password.
  login: { caSecret: "", certificateSecret: "", user: "", passwordSecret: "" }
  prefix: /weft/
  replicas: 3
  clusterState: new
  image:
    repository: rancher/mirrored-coreos-etcd
    tag: v3.5.16
    pullPolicy: IfNotPresent
  persistence: { size: 8Gi, storageClass: "" }
  resources:
    requests: { cpu: 200m, memory: 512Mi }
    limits: { memory: 3Gi }
  antiAffinity: required
  nodeAffinity: {}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

nats:
  # With this off and no external one named, no events are published.
  enabled: true
  externalUrl: ""
  existingSecret: ""
  existingSecretKey: url
  # For the external one. The Secrets have ca.crt, tls.crt with tls.key, password, and token.
  login: { caSecret: "", certificateSecret: "", user: "", passwordSecret: "", tokenSecret: "" }
  # The DNS names in the certificates of other programs that may use the included one.
  clientNames: []
  # With TLS it needs sh.
  image:
    repository: nats
    tag: 2.11.8-alpine
    pullPolicy: IfNotPresent
  persistence: { size: 8Gi, storageClass: "" }
  resources:
    requests: { cpu: 50m, memory: 128Mi }
    limits: { memory: 1Gi }
  nodeAffinity: {}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

# Stops control and the mds, and starts a pod for `weft restore` on the volume of one mds.
restore:
  enabled: false
  mds: 0

# The pods of the hooks and of `helm test`.
jobs:
  resources:
    requests: { cpu: 50m, memory: 128Mi }
    limits: { memory: 512Mi }
  nodeAffinity: {}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

priorityClassName: ""
podSecurityContext:
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
podDisruptionBudget:
  enabled: true

# Each list holds the peers of a NetworkPolicy rule. Weft's own pods are always let in.
networkPolicy:
  enabled: true
  # Empty lets in whatever export.allow does, pods included. Name the nodes' networks to keep pods out.
  nfsFrom: []
  # Metrics, probes and the status page.
  httpFrom:
    - namespaceSelector: {}
  # The events in the included NATS name files. See nats.clientNames too.
  natsFrom: []

monitoring:
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  dashboard:
    enabled: false
    labels: { grafana_dashboard: "1" }
    annotations: {}
