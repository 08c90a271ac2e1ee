{{- $mode := include "weft.tlsMode" . }}
{{- if and .Values.etcd.enabled (has $mode (list "allow" "prefer")) }}
{{- $component := list . "etcd-peers" .Values.jobs }}
{{- $listener := include "weft.etcdListener" . | fromYaml }}
# etcd keeps its members' URLs in its data, where no flag changes them.
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "weft.metadata" (list . (include "weft.name" (list . "etcd-peers")) "etcd-peers") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-upgrade,pre-rollback
    # The last hook, so that no other can fail after it and leave the URLs a step ahead of the release.
    helm.sh/hook-weight: "1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  template:
    metadata:
      {{- include "weft.podMetadata" $component | nindent 6 }}
    spec:
      {{- include "weft.podSpec" $component | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: etcd-peers
          {{- include "weft.container" (list . .Values.jobs) | nindent 10 }}
          command: [node, --input-type=module, --eval]
          args:
            - {{ .Files.Get "files/move-etcd-peers.mjs" | required "the chart lacks files/move-etcd-peers.mjs" | toJson }}
          env:
            - name: INSTALLED_MODE
              valueFrom:
                configMapKeyRef: {name: {{ include "weft.fullname" . }}, key: tls.mode, optional: true}
            - {name: ETCD, value: {{ include "weft.etcdUrlsAt" (list . (dict "scheme" "http" "client" 2379)) | quote }}}
            - {name: PEER_SCHEME, value: {{ $listener.scheme }}}
            - {name: PEER_PORT, value: {{ quote $listener.peer }}}
            {{- include "weft.podEnv" .Values.jobs | nindent 12 }}
{{- end }}
