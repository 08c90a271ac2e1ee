# The servers follow these files, so no pod has their checksum.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weft.metadata" (list . (include "weft.name" (list . "exports")) "mds") | nindent 2 }}
data:
  exports.yaml: |
    {{- include "weft.exportsFile" . | nindent 4 }}
{{- if .Values.kerberos.existingSecret }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weft.metadata" (list . (include "weft.name" (list . "kerberos")) "cluster") | nindent 2 }}
data:
  krb5.conf: {{ toJson .Values.kerberos.config }}
  id-map.yaml: |
    {{- toYaml .Values.kerberos.idMap | nindent 4 }}
{{- end }}
