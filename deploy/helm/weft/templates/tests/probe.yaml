{{- $component := list . "test" .Values.jobs }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "weft.name" (list . "test") }}
  namespace: {{ .Release.Namespace | quote }}
  {{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
  {{- merge (dict "annotations" $hook) (include "weft.podMetadata" $component | fromYaml) | toYaml | nindent 2 }}
spec:
  {{- include "weft.podSpec" $component | nindent 2 }}
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  containers:
    - name: probe
      {{- include "weft.container" (list . .Values.jobs) | nindent 6 }}
      args: [probe, {{ include "weft.mountHost" . }}]
      env:
        {{- include "weft.podEnv" .Values.jobs | nindent 8 }}
