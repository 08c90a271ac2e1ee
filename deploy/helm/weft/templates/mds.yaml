{{- $component := list . "mds" .Values.mds }}
{{- $external := ternary .Values.external.mds dict .Values.external.enabled }}
# What clients mount. Any ready server will do, since a standby passes its clients on.
apiVersion: v1
kind: Service
metadata:
  {{- include "weft.metadata" (list . (include "weft.fullname" .) "mds") | nindent 2 }}
  {{- with merge dict ($external.annotations | default dict) .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.service.clusterIP }}
  clusterIP: {{ quote . }}
  {{- end }}
  {{- if .Values.external.enabled }}
  {{- include "weft.exposed" (list . $external) | nindent 2 }}
  {{- end }}
  ipFamilies: [{{ .Values.ipFamily }}]
  selector:
    {{- include "weft.selector" (list . "mds") | nindent 4 }}
  ports:
    - {name: nfs, port: 2049}
    {{- if .Values.export.nfs3 }}
    - {name: nfs-udp, port: 2049, protocol: UDP}
    - {name: rpcbind, port: 111}
    - {name: rpcbind-udp, port: 111, protocol: UDP}
    {{- end }}
---
{{ include "weft.headlessService" (list . "mds" "http" 7481) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "weft.metadata" (list . (include "weft.name" (list . "mds")) "mds") | nindent 2 }}
spec:
  replicas: {{ ternary 0 .Values.mds.replicas .Values.restore.enabled }}
  {{- include "weft.statefulSetSpec" $component | nindent 2 }}
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      containers:
        - name: mds
          {{- include "weft.container" (list . .Values.mds) | nindent 10 }}
          args:
            - mds
            - --host=$(POD_IP)
            - --data=/var/lib/weft/mds
            - --journal-limit={{ .Values.mds.journalLimitMiB }}
            - {{ printf "--allow=%s" (join "," .Values.export.allow) | quote }}
            {{- include "weft.ruleArgs" . | nindent 12 }}
            {{- with .Values.export }}
            - --lease={{ .leaseSeconds }}
            - --grace={{ .grace }}
            - --security-labels={{ ternary "on" "off" .securityLabels }}
            - --delegations={{ .delegations }}
            {{- if .nfs3 }}
            {{- $service := printf "%s.%s.svc.%s" (include "weft.fullname" $) $.Release.Namespace $.Values.clusterDomain }}
            {{- $names := concat (list $service $.Values.service.clusterIP $external.address) .nfs3Names | compact }}
            - --nfs3
            - {{ printf "--nfs3-name=%s" (join "," $names) | quote }}
            {{- end }}
            {{- with .copyPeers }}
            - {{ printf "--copy-peer=%s" (join "," .) | quote }}
            {{- end }}
            {{- end }}
          env:
            {{- include "weft.clusterEnv" (list . "mds") | nindent 12 }}
            {{- include "weft.etcdEnv" . | nindent 12 }}
            {{- include "weft.limitsEnv" . | trim | nindent 12 }}
            {{- include "weft.podEnv" .Values.mds | nindent 12 }}
          ports:
            - {name: nfs, containerPort: 2049}
            {{- if .Values.export.nfs3 }}
            - {name: nfs-udp, containerPort: 2049, protocol: UDP}
            - {name: rpcbind, containerPort: 111}
            - {name: rpcbind-udp, containerPort: 111, protocol: UDP}
            {{- end }}
            - {name: grpc, containerPort: 7491}
            - {name: peer, containerPort: 7493}
            - {name: http, containerPort: 7481}
          {{- include "weft.serviceProbes" . | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/weft}
            {{- include "weft.filesMount" . | nindent 12 }}
      volumes:
        {{- include "weft.filesVolume" (list . "mds") | nindent 8 }}
