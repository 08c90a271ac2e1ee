{{- if .Values.podDisruptionBudget.enabled }}
{{- range concat (list "control" "mds" "ds") (ternary (list "etcd") list .Values.etcd.enabled) }}
---
# A server is ready only when it has caught up, so the next node's drain waits for that.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "weft.metadata" (list $ (include "weft.name" (list $ .)) .) | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "weft.selector" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
