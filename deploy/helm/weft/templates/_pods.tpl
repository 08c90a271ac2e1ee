{{/* A pod's labels and annotations. Takes (list $ COMPONENT SETTINGS). */}}
{{- define "weft.podMetadata" -}}
{{- $settings := last . -}}
labels:
  {{- include "weft.selector" (initial .) | nindent 2 }}
  {{- with $settings.podLabels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with $settings.podAnnotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* What the specs of all pods share. Takes (list $ COMPONENT SETTINGS). */}}
{{- define "weft.podSpec" -}}
{{- $ := first . -}}
{{- $component := index . 1 -}}
{{- $settings := last . -}}
{{- $selector := dict "matchLabels" (include "weft.selector" (initial .) | fromYaml) -}}
{{- $apart := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" $selector -}}
{{- $antiAffinity := $settings.antiAffinity | default "none" -}}
automountServiceAccountToken: false
{{- /* A Service named weft would set WEFT_PORT, which is also the flag --port. */}}
enableServiceLinks: false
{{- with $.Values.imagePullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with $.Values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
securityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
  {{- /* Otherwise every start would wait for the kubelet to visit every file. */}}
  fsGroupChangePolicy: OnRootMismatch
  {{- range $field, $id := $.Values.podSecurityContext }}
  {{- if $id }}
  {{ $field }}: {{ int64 $id }}
  {{- end }}
  {{- end }}
  {{- if or (eq $component "test") (and (eq $component "mds") $.Values.export.nfs3) }}
  {{- /* Lets the probe connect from a reserved port, and the mds answer for rpcbind, without a capability. The restricted profile allows it. */}}
  sysctls:
    - {name: net.ipv4.ip_unprivileged_port_start, value: "0"}
  {{- end }}
{{- with $settings.nodeSelector }}
nodeSelector:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with $settings.tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- if or $settings.nodeAffinity (ne $antiAffinity "none") }}
affinity:
  {{- with $settings.nodeAffinity }}
  nodeAffinity:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- if eq $antiAffinity "required" }}
  podAntiAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      {{- list $apart | toYaml | nindent 6 }}
  {{- else if eq $antiAffinity "preferred" }}
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      {{- list (dict "weight" 100 "podAffinityTerm" $apart) | toYaml | nindent 6 }}
  {{- end }}
{{- end }}
{{- if ne $antiAffinity "none" }}
topologySpreadConstraints:
  - topologyKey: topology.kubernetes.io/zone
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      {{- toYaml $selector | nindent 6 }}
{{- end }}
{{- end }}

{{/* What all containers share. Takes (list $ SETTINGS); settings without an image get Weft's. */}}
{{- define "weft.container" -}}
{{- $ := first . -}}
{{- $settings := last . -}}
{{- $image := $settings.image | default $.Values.image -}}
image: {{ printf "%s:%s" $image.repository ($image.tag | default $.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- with $settings.resources }}
resources:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Ends every list of variables. Takes the component's settings. */}}
{{- define "weft.podEnv" -}}
- name: POD_NAME
  valueFrom: {fieldRef: {fieldPath: metadata.name}}
- name: POD_IP
  valueFrom: {fieldRef: {fieldPath: status.podIP}}
{{- with .extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/*
These are variables, not arguments, so that `kubectl exec POD -- weft status` needs no flags. Takes (list $ COMPONENT).
Control's pods ask themselves, since not every network lets a pod reach itself through a Service.
*/}}
{{- define "weft.clusterEnv" -}}
{{- $ := first . -}}
{{- $service := printf "%s.%s" (include "weft.name" (list $ "control")) (include "weft.domain" $) -}}
{{- $loopback := ternary "::1" "127.0.0.1" (eq $.Values.ipFamily "IPv6") -}}
- name: WEFT_CONTROL
  value: {{ ternary $loopback $service (eq (last .) "control") | quote }}
- name: WEFT_LOG_LEVEL
  value: {{ $.Values.logLevel }}
{{ include "weft.filesEnv" . }}
{{- if has (last .) (list "control" "mds") }}
{{- with $.Values.nats.login.user }}
- name: WEFT_NATS_USER
  value: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}

{{- define "weft.etcdEnv" -}}
- name: WEFT_ETCD
  value: {{ include "weft.etcdUrls" . | quote }}
- name: WEFT_ETCD_PREFIX
  value: {{ .Values.etcd.prefix | quote }}
{{- /* The longest wait there is: restarting this pod would not bring etcd back. */}}
- name: WEFT_ETCD_WAIT
  value: "86400"
{{- with .Values.etcd.login.user }}
- name: WEFT_ETCD_USER
  value: {{ quote . }}
{{- end }}
{{- end }}

{{/* For the mds and the data servers. Each ignores the limits that are the other's. */}}
{{- define "weft.limitsEnv" -}}
{{- range $name, $value := .Values.limits }}
- name: WEFT_{{ snakecase $name | upper }}
  value: {{ ternary $value (int64 $value) (kindIs "string" $value) | quote }}
{{- end }}
{{- end }}

{{/* Takes (list ALIVE READY), two probe handlers. The first must never depend on another pod. */}}
{{- define "weft.probes" -}}
startupProbe:
  {{- toYaml (first .) | nindent 2 }}
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 300
livenessProbe:
  {{- toYaml (first .) | nindent 2 }}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  {{- toYaml (last .) | nindent 2 }}
  periodSeconds: 2
  timeoutSeconds: 2
  {{- /* One good answer may predate the news that the server's copies have fallen behind. */}}
  successThreshold: 2
  {{- /* Longer than a fail-over, so that the Service keeps the standby that is about to take over. */}}
  failureThreshold: 4
{{- end }}

{{- define "weft.serviceProbes" -}}
{{- $alive := dict "httpGet" (dict "path" "/healthz" "port" "http") -}}
{{- $ready := dict "httpGet" (dict "path" "/readyz" "port" "http") -}}
{{- include "weft.probes" (list $alive $ready) -}}
{{- end }}

{{/* A StatefulSet's spec but for its replicas and its template. Takes (list $ COMPONENT SETTINGS). */}}
{{- define "weft.statefulSetSpec" -}}
{{- $settings := last . -}}
serviceName: {{ include "weft.name" (initial .) }}
{{- /* No server is ready without its peers, so starting them in order would never end. Updates still go one by one. */}}
podManagementPolicy: Parallel
{{- /* Without the partition, a pod that is deleted during an update may come back as it was before. */}}
updateStrategy: {type: RollingUpdate, rollingUpdate: {partition: 0}}
minReadySeconds: 5
selector:
  matchLabels:
    {{- include "weft.selector" (initial .) | nindent 4 }}
volumeClaimTemplates:
  - apiVersion: v1
    kind: PersistentVolumeClaim
    metadata:
      name: data
      labels:
        {{- include "weft.selector" (initial .) | nindent 8 }}
    spec:
      accessModes: [ReadWriteOnce]
      {{- with $settings.persistence.storageClass }}
      storageClassName: {{ ternary "" . (eq . "-") | quote }}
      {{- end }}
      resources:
        requests:
          storage: {{ quote $settings.persistence.size }}
{{- end }}
