{{- if not .Values.statusPage.existingSecret }}
{{- $name := include "weft.tokenSecret" . }}
{{- $installed := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "weft.metadata" (list . $name "control") | nindent 2 }}
type: Opaque
data:
  token: {{ get $installed "token" | default (randAlphaNum 32 | b64enc) | quote }}
{{- end }}
