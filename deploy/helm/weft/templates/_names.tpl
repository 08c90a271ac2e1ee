{{/* Short enough for the longest suffix, and for the revision hash that a StatefulSet puts in a label. */}}
{{- define "weft.fullname" -}}
{{- $derived := ternary .Release.Name (printf "%s-weft" .Release.Name) (contains "weft" .Release.Name) -}}
{{- .Values.fullnameOverride | default $derived | trunc 44 | trimSuffix "-" -}}
{{- end }}

{{/* Takes (list $ "ds"). */}}
{{- define "weft.name" -}}
{{- include "weft.fullname" (first .) }}-{{ last . -}}
{{- end }}

{{/* What follows a Service's name in DNS. */}}
{{- define "weft.domain" -}}
{{- .Release.Namespace }}.svc.{{ .Values.clusterDomain -}}
{{- end }}

{{- define "weft.mountHost" -}}
{{- include "weft.fullname" . }}.{{ include "weft.domain" . -}}
{{- end }}

{{- define "weft.storageClassName" -}}
{{- .Values.storageClass.name | default (include "weft.fullname" .) -}}
{{- end }}

{{- define "weft.keySecret" -}}
{{- .Values.clusterKey.existingSecret | default (include "weft.name" (list . "key")) -}}
{{- end }}

{{- define "weft.tokenSecret" -}}
{{- .Values.statusPage.existingSecret | default (include "weft.name" (list . "status-token")) -}}
{{- end }}

{{- define "weft.etcdUrls" -}}
{{- join "," .Values.etcd.externalUrls | default (include "weft.etcdUrlsAt" (list . (include "weft.etcdListener" . | fromYaml))) -}}
{{- end }}

{{/* Of the included etcd. Takes (list $ LISTENER). */}}
{{- define "weft.etcdUrlsAt" -}}
{{- $ := first . -}}
{{- $listener := last . -}}
{{- $urls := list -}}
{{- range until (int $.Values.etcd.replicas) -}}
{{- $host := printf "%s-%d.%s" (include "weft.name" (list $ "etcd")) . (include "weft.domain" $) -}}
{{- $urls = append $urls (printf "%s://%s:%v" $listener.scheme $host $listener.client) -}}
{{- end -}}
{{- join "," $urls -}}
{{- end }}

{{- define "weft.releaseLabels" -}}
app.kubernetes.io/name: weft
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes (list $ "ds"). These never change, so they also serve where Kubernetes allows no update. */}}
{{- define "weft.selector" -}}
{{ include "weft.releaseLabels" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Takes (list $ "ds"). */}}
{{- define "weft.labels" -}}
{{- $ := first . -}}
{{ include "weft.selector" . }}
app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $.Release.Service }}
helm.sh/chart: {{ printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes (list $ NAME COMPONENT). */}}
{{- define "weft.metadata" -}}
{{- $ := first . -}}
name: {{ index . 1 }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "weft.labels" (list $ (last .)) | nindent 2 }}
{{- end }}
