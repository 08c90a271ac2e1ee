{{- include "weft.check" . -}}
{{- include "weft.checkExports" . -}}
{{- include "weft.checkTls" . -}}
# What is installed. The next upgrade reads it before it changes anything.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weft.metadata" (list . (include "weft.fullname" .) "cluster") | nindent 2 }}
data:
  {{- include "weft.fixedValues" . | nindent 2 }}
  ds.replicas: {{ quote .Values.ds.replicas }}
  exports: {{ ternary "listed" "all" (kindIs "slice" .Values.exports) }}
  tls.mode: {{ include "weft.tlsMode" . }}
  # Here and not in the pod template, where a change would restart the members that hold the quorum.
  etcd.clusterState: {{ .Values.etcd.clusterState }}
