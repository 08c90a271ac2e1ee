{{- if .Values.exports }}
{{- $component := list . "check" .Values.jobs }}
{{- $metadata := include "weft.metadata" (list . (include "weft.name" (list . "check")) "check") }}
# An mds that runs would only log a bad file and keep its rules, and the next one to start would end.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $metadata | nindent 2 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "-2"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  exports.yaml: |
    {{- include "weft.exportsFile" . | nindent 4 }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- $metadata | nindent 2 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "-1"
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
        - name: check
          {{- include "weft.container" (list . .Values.jobs) | nindent 10 }}
          args:
            - exports
            - check
            - /etc/weft/exports.yaml
            {{- include "weft.ruleArgs" . | nindent 12 }}
          env:
            {{- include "weft.podEnv" .Values.jobs | nindent 12 }}
          volumeMounts:
            {{- include "weft.filesMount" . | nindent 12 }}
      volumes:
        {{- include "weft.filesVolume" (list . "check") | nindent 8 }}
{{- end }}
