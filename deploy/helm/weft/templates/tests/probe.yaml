{{- $component := list . "test" .Values.jobs }}
{{- $kind := include "weft.testKind" . }}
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
      args: {{ ternary (list "status") (list "probe" (include "weft.mountHost" .)) (eq $kind "status") | toJson }}
      env:
        {{- if eq $kind "status" }}
        {{- include "weft.clusterEnv" (list . $kind) | nindent 8 }}
        {{- else if eq $kind "tls-probe" }}
        {{- include "weft.filesEnv" (list . $kind) | nindent 8 }}
        {{- end }}
        {{- include "weft.podEnv" .Values.jobs | nindent 8 }}
      {{- if ne $kind "probe" }}
      volumeMounts:
        {{- include "weft.filesMount" . | nindent 8 }}
  volumes:
    {{- include "weft.filesVolume" (list . $kind) | nindent 4 }}
      {{- end }}
