{{- with .Values.storageClass }}
{{- if .enabled }}
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ include "weft.storageClassName" $ | quote }}
  labels:
    {{- include "weft.labels" (list $ "cluster") | nindent 4 }}
  {{- if .default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: nfs.csi.k8s.io
parameters:
  # The driver's pods resolve the name, and hand the kernel a number.
  server: {{ .server | default (include "weft.mountHost" $) | quote }}
  share: {{ quote .share }}
  {{- with .subDir }}
  subDir: {{ quote . }}
  {{- end }}
  onDelete: {{ .onDelete }}
  {{- with .mountPermissions }}
  mountPermissions: {{ quote . }}
  {{- end }}
reclaimPolicy: {{ .reclaimPolicy }}
volumeBindingMode: Immediate
# A claim's size is not enforced, so the driver has only to record the new one.
allowVolumeExpansion: true
mountOptions: {{ toJson .mountOptions }}
{{- end }}
{{- end }}
