{{- if .Values.nats.enabled }}
{{- $component := list . "nats" .Values.nats }}
{{- $hasTls := include "weft.callsWithTls" . }}
{{- if $hasTls }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weft.metadata" (list . (include "weft.name" (list . "nats")) "nats") | nindent 2 }}
data:
  nats.conf: |
    http_port: 8222
    jetstream { store_dir: "/var/lib/nats" }
    tls {
      cert_file: "/etc/weft/tls/tls.crt"
      key_file: "/etc/weft/tls/tls.key"
      ca_file: "/etc/weft/tls/ca.crt"
      verify_and_map: true
    }
    authorization {
      users: [
        {{- range prepend .Values.nats.clientNames (include "weft.peerName" .) | uniq }}
        { user: {{ quote . }} }
        {{- end }}
      ]
    }
  run-nats: |
    {{- .Files.Get "files/run-nats" | required "the chart lacks files/run-nats" | trim | nindent 4 }}
---
{{- end }}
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
          {{- if $hasTls }}
          command: [sh, /etc/weft/run-nats]
          {{- else }}
          command: [nats-server]
          args: [--jetstream, --store_dir=/var/lib/nats, --http_port=8222]
          {{- end }}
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
            {{- if $hasTls }}
            {{- include "weft.filesMount" . | nindent 12 }}
      volumes:
        {{- include "weft.filesVolume" (list . "nats") | nindent 8 }}
            {{- end }}
{{- end }}
