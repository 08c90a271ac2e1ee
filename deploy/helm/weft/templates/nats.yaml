{{- if .Values.nats.enabled }}
{{- $component := list . "nats" .Values.nats }}
{{ include "weft.headlessService" (list . "nats" "client" 4222) }}
---
# One server is enough: NFS never waits for it, and the feed resumes when it is back.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "weft.metadata" (list . (include "weft.name" (list . "nats")) "nats") | nindent 2 }}
spec:
  replicas: 1
  {{- include "weft.statefulSetSpec" $component | nindent 2 }}
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      containers:
        - name: nats
          {{- include "weft.container" (list . .Values.nats) | nindent 10 }}
          command: [nats-server]
          args: [--jetstream, --store_dir=/var/lib/nats, --http_port=8222]
          env:
            {{- include "weft.podEnv" .Values.nats | nindent 12 }}
          ports:
            - {name: client, containerPort: 4222}
            - {name: monitor, containerPort: 8222}
          {{- $alive := dict "tcpSocket" (dict "port" "monitor") }}
          {{- $ready := dict "httpGet" (dict "path" "/healthz" "port" "monitor") }}
          {{- include "weft.probes" (list $alive $ready) | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/nats}
{{- end }}
