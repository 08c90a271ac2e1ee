{{- if .Values.etcd.enabled }}
{{- $name := include "weft.name" (list . "etcd") }}
{{- $domain := include "weft.domain" . }}
{{- $component := list . "etcd" .Values.etcd }}
{{- $everywhere := ternary "[::]" "0.0.0.0" (eq .Values.ipFamily "IPv6") }}
{{- $members := list }}
{{- range until (int .Values.etcd.replicas) }}
{{- $pod := printf "%s-%d" $name . }}
{{- $members = append $members (printf "%s=http://%s.%s:2380" $pod $pod $domain) }}
---
# An address that stays. A pod's own name is cached for longer than a rolling update takes to move every member.
apiVersion: v1
kind: Service
metadata:
  {{- include "weft.metadata" (list $ $pod "etcd") | nindent 2 }}
spec:
  {{- include "weft.toOnePod" (list $ "etcd" $pod) | nindent 2 }}
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
{{- end }}
---
{{ include "weft.headlessService" (list . "etcd" "client" 2379) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "weft.metadata" (list . $name "etcd") | nindent 2 }}
spec:
  replicas: {{ .Values.etcd.replicas }}
  {{- include "weft.statefulSetSpec" $component | nindent 2 }}
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      containers:
        - name: etcd
          {{- include "weft.container" (list . .Values.etcd) | nindent 10 }}
          command: [etcd]
          args:
            - --name=$(POD_NAME)
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls=http://{{ $everywhere }}:2379
            - --listen-peer-urls=http://{{ $everywhere }}:2380
            - --advertise-client-urls=http://$(POD_NAME).{{ $domain }}:2379
            - --initial-advertise-peer-urls=http://$(POD_NAME).{{ $domain }}:2380
            - --initial-cluster={{ join "," $members }}
            - --initial-cluster-token={{ $name }}.{{ .Release.Namespace }}
            # A member that comes back must not unseat the leader.
            - --pre-vote
            # etcd keeps this many entries in memory, and Weft's are whole batches.
            - --snapshot-count=5000
          env:
            - name: ETCD_INITIAL_CLUSTER_STATE
              valueFrom:
                configMapKeyRef: {name: {{ include "weft.fullname" . }}, key: etcd.clusterState}
            {{- include "weft.podEnv" .Values.etcd | nindent 12 }}
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
          {{- /* /health needs a quorum, so liveness only asks whether the port is open. */}}
          {{- $alive := dict "tcpSocket" (dict "port" "peer") }}
          {{- $ready := dict "httpGet" (dict "path" "/health" "port" "client") }}
          {{- include "weft.probes" (list $alive $ready) | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/etcd}
{{- end }}
