{{- if not .Values.clusterKey.existingSecret }}
{{- $name := include "weft.keySecret" . }}
{{- $installed := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "weft.metadata" (list . $name "cluster") | nindent 2 }}
  annotations:
    # The volumes outlive the release, and the cluster in them knows only this key.
    helm.sh/resource-policy: keep
# A tool that renders without looking at the cluster makes a new key each time. This makes its update fail.
immutable: true
type: Opaque
data:
  cluster.key: {{ get $installed "cluster.key" | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}
